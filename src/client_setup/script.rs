//! Writes a client's settings as POSIX shell, or as an environment file.
//!
//! Invariant: a script replaces only the files that such a script has written.

use super::{ClientSettings, FilePlace, SetupError};

pub fn exports(settings: &ClientSettings) -> String {
    let exports = settings.variables.iter().map(|variable| {
        let path = variable.file.map(own_file).unwrap_or_default();
        let value = Some(&variable.value).filter(|value| !value.is_empty());
        let value = value.map(|value| quote(value)).unwrap_or_default();
        format!("export {}={value}{path}\n", variable.name)
    });
    exports.collect()
}

pub fn env_file(settings: &ClientSettings, home: Option<&str>) -> Result<String, SetupError> {
    let home = home.filter(|home| home.starts_with('/') && !home.contains(char::is_control));
    let lines = settings.variables.iter().map(|variable| {
        let path = match variable.file {
            Some(file) => format!("{}/{OWN_FOLDER}/{file}", home.ok_or(SetupError::Home)?),
            None => String::new(),
        };
        Ok(format!("{}={}{path}\n", variable.name, variable.value))
    });
    lines.collect()
}

pub fn user_files(settings: &ClientSettings) -> String {
    let files = settings.files.iter().filter_map(|file| match file.place {
        FilePlace::Own(name) => Some(write("farthing_write", &own_file(name), &file.text)),
        FilePlace::User(path) => Some(write("farthing_offer", path, &file.text)),
        _ => None,
    });
    script(files.collect(), &settings.user_commands)
}

/// Every path is under `$DESTDIR`, which is empty unless an image is being built.
pub fn system_files(settings: &ClientSettings) -> String {
    let files = settings.files.iter().filter_map(|file| match &file.place {
        FilePlace::System(path) => {
            let path = format!("{DESTDIR}{}", quote(path));
            Some(write("farthing_offer", &path, &file.text))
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

fn write(function: &str, path: &str, text: &str) -> String {
    format!("printf %s {} | {function} {path}\n", quote(text))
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
const FUNCTIONS: &str = r#"farthing_write() { mkdir -p "${1%/*}" && cat >"$1"; }
farthing_offer() {
    if [ -e "$1" ] && ! grep -q 'Written by farthing env\.' "$1"; then
        cat >/dev/null
        echo "farthing: $1 is left as it is; add to it what farthing env --file prints" >&2
    else
        farthing_write "$1"
    fi
}
"#;
