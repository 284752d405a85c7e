//! Writes a client's settings as POSIX shell, or as an environment file.
//!
//! Invariant: a script replaces only the files that such a script has written.

use super::{ClientFile, ClientSettings, FilePlace, SetupError};

pub fn exports(settings: &ClientSettings) -> String {
    let exports = settings.variables.iter().map(|variable| {
        let path = variable.file.map(own_file).unwrap_or_default();
        let value = Some(&variable.value).filter(|value| !value.is_empty());
        let value = value.map(|value| quote(value)).unwrap_or_default();
        let name = &variable.name;
        let own = match LISTS.iter().find(|(list, _)| list == name) {
            Some((_, separator)) => format!("\"${{{name}:+${name}{separator}}}\""),
            None => String::new(),
        };
        format!("export {name}={own}{value}{path}\n")
    });
    let git = (settings.git_config.iter())
        .map(|(key, value)| format!("farthing_git_config {} {}\n", quote(key), quote(value)));
    let function = (!settings.git_config.is_empty()).then(|| GIT_FUNCTION.to_owned());
    exports.chain(function).chain(git).collect()
}

/// `git_count` is the job's own `GIT_CONFIG_COUNT`.
pub fn env_file(
    settings: &ClientSettings,
    home: Option<&str>,
    git_count: usize,
) -> Result<String, SetupError> {
    let home = home.filter(|home| home.starts_with('/') && !home.contains(char::is_control));
    let lines = settings.variables.iter().map(|variable| {
        let path = match variable.file {
            Some(file) => format!("{}/{OWN_FOLDER}/{file}", home.ok_or(SetupError::Home)?),
            None => String::new(),
        };
        Ok(format!("{}={}{path}\n", variable.name, variable.value))
    });
    let git = (git_count..)
        .zip(&settings.git_config)
        .map(|(index, (key, value))| {
            format!("GIT_CONFIG_KEY_{index}={key}\nGIT_CONFIG_VALUE_{index}={value}\n")
        });
    let count = (!settings.git_config.is_empty()).then(|| {
        format!(
            "GIT_CONFIG_COUNT={}\n",
            git_count + settings.git_config.len()
        )
    });
    lines.chain(git.chain(count).map(Ok)).collect()
}

pub fn user_files(settings: &ClientSettings) -> String {
    let files = settings.files.iter().filter_map(|file| match file.place {
        FilePlace::Own(name) => Some(write("farthing_write", &own_file(name), &file.text)),
        FilePlace::User(path) => Some(offer(path, file)),
        _ => None,
    });
    script(files.collect(), &settings.user_commands)
}

/// Every path is under `$DESTDIR`, which is empty unless an image is being built.
pub fn system_files(settings: &ClientSettings) -> String {
    let files = settings.files.iter().filter_map(|file| match &file.place {
        FilePlace::System(path) => {
            let path = format!("{DESTDIR}{}", quote(path));
            Some(offer(&path, file))
        }
        _ => None,
    });
    script(files.collect(), &settings.system_commands)
}

fn script(files: String, commands: &[String]) -> String {
    let commands: String = commands.iter().flat_map(|line| [line, "\n"]).collect();
    match files.is_empty() {
        true => commands,
        false => format!("{FUNCTIONS}{files}{commands}"),
    }
}

fn offer(path: &str, file: &ClientFile) -> String {
    write(
        "farthing_offer",
        &format!("{path} {}", file.client),
        &file.text,
    )
}

fn write(function: &str, arguments: &str, text: &str) -> String {
    format!("printf %s {} | {function} {arguments}\n", quote(text))
}

/// A shell word for a file in farthing's own folder.
pub fn own_file(name: &str) -> String {
    format!("\"$HOME/{OWN_FOLDER}/{name}\"")
}

pub fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

pub const DESTDIR: &str = r#""${DESTDIR:-}""#;
/// A comment in each file that a script may replace.
pub const MARK: &str = "Written by farthing env.";
const OWN_FOLDER: &str = ".config/farthing";
/// The variables that a script adds to, each with what separates its members.
const LISTS: [(&str, char); 5] = [
    ("JAVA_TOOL_OPTIONS", ' '),
    ("NO_PROXY", ','),
    ("no_proxy", ','),
    ("PIP_TRUSTED_HOST", ' '),
    ("YARN_UNSAFE_HTTP_WHITELIST", ','),
];
const GIT_FUNCTION: &str = r#"farthing_git_config() {
    set -- "$1" "$2" "${GIT_CONFIG_COUNT:-0}"
    export "GIT_CONFIG_KEY_$3=$1" "GIT_CONFIG_VALUE_$3=$2" "GIT_CONFIG_COUNT=$(($3 + 1))"
}
"#;
const FUNCTIONS: &str = r#"farthing_write() { mkdir -p "${1%/*}" && cat >"$1"; }
farthing_offer() {
    if [ -e "$1" ] && ! grep -q 'Written by farthing env\.' "$1"; then
        cat >/dev/null
        echo "farthing: $1 is left as it is; add to it what farthing env --file $2 prints" >&2
    else
        farthing_write "$1"
    fi
}
"#;
