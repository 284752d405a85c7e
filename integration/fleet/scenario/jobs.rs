//! What each client is asked to do. A job names packages, and never the proxy or a mirror.

use super::Packages;

pub struct Job {
    pub client: &'static str,
    pub preset: &'static str,
    /// Downloads the packages in `$names`. `$upstream` is the real registry's URL.
    download: &'static str,
    pub lock: Option<Lock>,
}

pub struct Lock {
    pub file: &'static str,
    /// Writes the lock file for the packages in `$names`, from the registry at `$upstream`.
    pub command: &'static str,
}

impl Job {
    /// Fails unless the payload of every package has arrived. `env` is the `farthing env` command.
    pub fn script(&self, env: &str, upstream: &str, packages: Packages) -> String {
        let checks = packages.each(self.client).map(|(_, payload)| {
            let hash = super::packages::sha256(&payload);
            format!("grep -q {hash} sums\n")
        });
        format!(
            "{}\nenv='{env}'\neval \"$($env)\"\n{}\n\
             find . -type f -size {}c -exec sha256sum {{}} + >sums\n{}",
            self.variables(upstream, packages),
            self.download,
            packages.size,
            checks.collect::<String>()
        )
    }

    pub fn lock_script(&self, lock: &Lock, upstream: &str, packages: Packages) -> String {
        format!("{}\n{}", self.variables(upstream, packages), lock.command)
    }

    pub fn variables(&self, upstream: &str, packages: Packages) -> String {
        let names = Vec::from_iter(packages.each(self.client).map(|(name, _)| name)).join(" ");
        let pnpm = concat!(env!("CARGO_MANIFEST_DIR"), "/target/pnpm/node_modules/.bin");
        format!("names='{names}' upstream='{upstream}' PATH=\"{pnpm}:$PATH\"\n{ISOLATION}")
    }
}

/// Keeps out this machine's own settings, and the clients' checks for updates.
const ISOLATION: &str = r#"export PIP_CONFIG_FILE=/dev/null PIP_DISABLE_PIP_VERSION_CHECK=1 \
    UV_NO_CONFIG=1 UV_PYTHON_DOWNLOADS=never npm_config_globalconfig=/dev/null \
    npm_config_fetch_retries=0 \
    npm_config_audit=false npm_config_fund=false npm_config_update_notifier=false \
    GIT_CONFIG_NOSYSTEM=1 GOSUMDB=off GOFLAGS=-modcacherw MAVEN_OPTS="-Duser.home=$HOME""#;

pub const JOBS: [Job; 11] = [
    Job {
        client: "pip",
        preset: "pypi",
        download: "pip install --no-compile --target site $names",
        lock: None,
    },
    Job {
        client: "uv",
        preset: "pypi",
        download: "uv pip install --python python --target site $names",
        lock: Some(Lock {
            file: "uv.lock",
            command: r#"printf '[project]\nname = "app"\nversion = "1"\ndependencies = [%s]\n' \
                            "$(printf '"%s",' $names)" >pyproject.toml
                        uv lock --python python --default-index $upstream/simple"#,
        }),
    },
    Job {
        client: "npm",
        preset: "npm",
        download: "echo {} >package.json; npm install $names",
        lock: Some(Lock {
            file: "package-lock.json",
            command: r#"echo '{"name":"app"}' >package.json
                        npm install --registry $upstream $names"#,
        }),
    },
    Job {
        client: "pnpm",
        preset: "npm",
        download: "echo {} >package.json; pnpm add $names",
        lock: Some(Lock {
            file: "pnpm-lock.yaml",
            command: "echo {} >package.json; pnpm add --registry $upstream $names",
        }),
    },
    Job {
        client: "cargo",
        preset: "cargo",
        download: r#"cargo new -q --lib --vcs none app; cd app
                     printf '%s = "1"\n' $names >>Cargo.toml
                     cargo fetch; cd"#,
        lock: Some(Lock {
            file: "app/Cargo.lock",
            command: r#"cargo new -q --lib --vcs none app; cd app
                        printf '%s = { version = "1", registry = "own" }\n' $names >>Cargo.toml
                        CARGO_REGISTRIES_OWN_INDEX=sparse+$upstream/ cargo fetch"#,
        }),
    },
    Job {
        client: "apt",
        preset: "apt",
        download: r#"mkdir -p etc/apt/apt.conf.d etc/apt/preferences.d var/lib/apt/lists/partial \
                         var/cache/apt/archives/partial var/lib/dpkg
                     touch var/lib/dpkg/status
                     echo "Dir \"$PWD\"; APT::Sandbox::User \"$(id -un)\";" >apt.conf
                     echo "deb [trusted=yes] $upstream /" >etc/apt/sources.list
                     $env --format system | DESTDIR=$PWD sh
                     export APT_CONFIG=$PWD/apt.conf
                     apt-get update --error-on=any
                     apt-get download $names
                     for deb in *.deb; do dpkg-deb -x $deb .; done"#,
        lock: None,
    },
    Job {
        client: "go",
        preset: "go",
        download: "go mod download $(printf 'modules.example/%s@latest ' $names)",
        lock: None,
    },
    // Maven can load a build extension without first downloading a plugin.
    Job {
        client: "mvn",
        preset: "maven",
        download: r#"id='<groupId>example</groupId><artifactId>%s</artifactId><version>1</version>'
                     printf "<project><modelVersion>4.0.0</modelVersion>$id
                         <packaging>pom</packaging><build><extensions>%s</extensions></build>
                         </project>" app "$(printf "<extension>$id</extension>" $names)" >pom.xml
                     mvn --batch-mode --quiet --strict-checksums validate
                     for jar in .m2/repository/example/*/1/*.jar; do python -m zipfile -e $jar .; done"#,
        lock: None,
    },
    Job {
        client: "micromamba",
        preset: "conda",
        download: "micromamba create --yes --quiet --prefix $PWD/prefix --root-prefix $PWD/root \
                   --override-channels --channel fleet $names",
        lock: None,
    },
    Job {
        client: "git",
        preset: "git",
        download: "git clone $upstream/app.git full; git clone --depth 1 $upstream/app.git shallow",
        lock: None,
    },
    Job {
        client: "skopeo",
        preset: "oci",
        download: "skopeo --insecure-policy copy docker://${upstream#*://}/app:1 dir:image",
        lock: None,
    },
];
