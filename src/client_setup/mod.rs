//! What `farthing env` prints: the settings that send a machine's downloads through the proxy.
//!
//! Invariant: the output holds no secret, and text from the config stays text in a script.

mod forward;
mod mirrors;
mod script;

use clap::ValueEnum;

pub use self::mirrors::{MirrorSummary, list_mirrors};
use crate::certs::{CertAuthority, CertError};
use crate::config::{OriginConfig, ProxyConfig};
use crate::http_cache::RequestUrl;

/// What to print. The proxy reads the same from a query string.
#[derive(Default, clap::Args)]
pub struct SetupOptions {
    /// The way in [default: mirrors, if there are any]
    #[arg(long)]
    via: Option<SetupRoute>,
    /// What to print
    #[arg(long, default_value = "shell")]
    format: SetupFormat,
    /// Print one client's file: apt, ca, cargo, containerd, docker, maven or podman
    #[arg(long, value_name = "CLIENT", conflicts_with = "format")]
    file: Option<String>,
    /// The home folder that the paths in an env-file start with
    #[arg(long, value_name = "FOLDER", env = "HOME", hide_env_values = true)]
    home: Option<String>,
    /// How many GIT_CONFIG_KEY_n the job has already; those of an env-file follow them
    #[arg(long, value_name = "N", env = "GIT_CONFIG_COUNT", value_parser = parse_count)]
    git_config_count: Option<u16>,
}

/// What the client who asks may use.
pub struct SetupAccess<F> {
    pub is_served_by: F,
    pub may_use_proxy: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum SetupRoute {
    /// Point each client at its mirror
    Mirrors,
    /// Use the forward proxy and trust its CA, so that no URL changes
    Proxy,
}

#[derive(Clone, Copy, Default, ValueEnum)]
enum SetupFormat {
    /// For `eval`: exports the variables, and writes the user's files
    #[default]
    Shell,
    /// NAME=VALUE lines, for a CI system or `docker run --env-file`
    EnvFile,
    /// A script that only writes the user's files
    Files,
    /// A script for root that writes the files under /etc
    System,
}

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error("`{name}` cannot be `{value}`; use one of: {known}")]
    Value {
        name: String,
        value: String,
        known: String,
    },
    #[error("`{0}` is not a parameter; use `via`, `format`, `file`, `home` or `git_config_count`")]
    Parameter(String),
    #[error("an env-file holds paths, so it needs `home`: an absolute path on one line")]
    Home,
    #[error("`git_config_count` must be a whole number")]
    Count,
    #[error("these settings need no file for `{0}`")]
    NoFiles(String),
    #[error("no origin has both a `preset` and an `upstream`, so there are no mirrors")]
    NoMirrors,
    #[error("no mirror serves this client; see `allow` in `[[origin]]`")]
    NotServed,
    #[error("this client may not use the forward proxy; see `access.clients`")]
    NotAClient,
    #[error(transparent)]
    Ca(#[from] CertError),
}

/// Everything that one way in needs.
#[derive(Default)]
struct ClientSettings {
    variables: Vec<ClientVariable>,
    /// Keys and values, to be added to those that the job gives git in its environment.
    git_config: Vec<(String, String)>,
    files: Vec<ClientFile>,
    /// Shell commands that follow the user's files, and the system's.
    user_commands: Vec<String>,
    system_commands: Vec<String>,
}

struct ClientVariable {
    name: String,
    value: String,
    /// A file in farthing's own folder, whose path follows `value`.
    file: Option<&'static str>,
}

struct ClientFile {
    client: &'static str,
    place: FilePlace,
    text: String,
}

enum FilePlace {
    /// In farthing's own folder, where it is always replaced.
    Own(&'static str),
    /// A shell word.
    User(&'static str),
    System(String),
    /// It must be merged into an existing file by hand.
    PrintedOnly,
}

impl SetupOptions {
    /// `proxy` is the URL at which the client reaches the proxy. Reads the CA's file, so it blocks.
    pub fn render(
        &self,
        config: &ProxyConfig,
        proxy: &RequestUrl,
        access: SetupAccess<impl Fn(&OriginConfig) -> bool>,
    ) -> Result<String, SetupError> {
        let mirrors = list_mirrors(config, proxy, access.is_served_by);
        let has_mirrors = !list_mirrors(config, proxy, |_| true).is_empty();
        let settings = match (self.via, has_mirrors) {
            (Some(SetupRoute::Mirrors), false) => return Err(SetupError::NoMirrors),
            (Some(SetupRoute::Mirrors) | None, true) if mirrors.is_empty() => {
                return Err(SetupError::NotServed);
            }
            (Some(SetupRoute::Mirrors) | None, true) => mirrors::settings(&mirrors),
            _ if !access.may_use_proxy => return Err(SetupError::NotAClient),
            _ => {
                let ca = config.intercept.ca.as_deref();
                let ca = ca.map(CertAuthority::certificate_pem).transpose()?;
                forward::settings(config, proxy, ca)
            }
        };
        Ok(match (&self.file, self.format) {
            (Some(client), _) => settings.files_of(client)?,
            (None, SetupFormat::Shell) => {
                script::user_files(&settings) + &script::exports(&settings)
            }
            (None, SetupFormat::EnvFile) => {
                let git_count = self.git_config_count.unwrap_or(0);
                script::env_file(&settings, self.home.as_deref(), git_count.into())?
            }
            (None, SetupFormat::Files) => script::user_files(&settings),
            (None, SetupFormat::System) => script::system_files(&settings),
        })
    }

    pub fn from_query(query: &str) -> Result<Self, SetupError> {
        let mut options = Self::default();
        for (name, value) in form_urlencoded::parse(query.as_bytes()) {
            match &*name {
                "via" => options.via = Some(choice(&name, &value)?),
                "format" => options.format = choice(&name, &value)?,
                "file" => options.file = Some(value.into_owned()),
                "home" => options.home = Some(value.into_owned()),
                "git_config_count" => options.git_config_count = Some(parse_count(&value)?),
                _ => return Err(SetupError::Parameter(name.into_owned())),
            }
        }
        Ok(options)
    }

    pub fn to_query(&self) -> String {
        let parameters = [
            ("via", self.via.as_ref().map(name_of)),
            ("format", Some(name_of(&self.format))),
            ("file", self.file.clone()),
            ("home", self.home.clone()),
            (
                "git_config_count",
                self.git_config_count.map(|it| it.to_string()),
            ),
        ];
        let given = (parameters.into_iter()).filter_map(|(name, value)| Some((name, value?)));
        (form_urlencoded::Serializer::new(String::new()).extend_pairs(given)).finish()
    }
}

impl ClientSettings {
    fn set(&mut self, names: &[&str], value: &str) {
        self.set_with_file(names, value, None);
    }

    fn set_with_file(&mut self, names: &[&str], value: &str, file: Option<&'static str>) {
        self.variables
            .extend(names.iter().map(|&name| ClientVariable {
                name: name.to_owned(),
                value: value.to_owned(),
                file,
            }));
    }

    fn add_file(&mut self, client: &'static str, place: FilePlace, text: String) {
        self.files.push(ClientFile {
            client,
            place,
            text,
        });
    }

    /// containerd has a file for each registry. A file that has two places is printed once.
    fn files_of(&self, client: &str) -> Result<String, SetupError> {
        let files = self.files.iter().filter(|file| file.client == client);
        let mut texts: Vec<&str> = files.map(|file| &*file.text).collect();
        texts.dedup();
        if !texts.is_empty() {
            return Ok(texts.join("\n"));
        }
        let mut known: Vec<_> = self.files.iter().map(|file| file.client).collect();
        if known.is_empty() {
            return Err(SetupError::NoFiles(client.to_owned()));
        }
        known.sort_unstable();
        known.dedup();
        Err(SetupError::Value {
            name: "file".to_owned(),
            value: client.to_owned(),
            known: known.join(", "),
        })
    }
}

fn choice<T: ValueEnum>(name: &str, value: &str) -> Result<T, SetupError> {
    T::from_str(value, true).map_err(|_| SetupError::Value {
        name: name.to_owned(),
        value: value.to_owned(),
        known: Vec::from_iter(T::value_variants().iter().map(name_of)).join(", "),
    })
}

/// git takes an empty count for 0.
fn parse_count(text: &str) -> Result<u16, SetupError> {
    format!("0{text}").parse().map_err(|_| SetupError::Count)
}

fn name_of(value: &impl ValueEnum) -> String {
    let value = value.to_possible_value().expect("no variant is skipped");
    value.get_name().to_owned()
}

/// Where the proxy serves the settings.
pub const SETUP_PATH: &str = "/_farthing/env";
