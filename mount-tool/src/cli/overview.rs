//! The first page of help, which groups the commands by task. clap itself knows only one list.

use clap::Subcommand;
use clap::builder::Styles;

use super::{Command, disks, machines};

const GROUPS: [(&str, &[&str]); 10] = [
    ("Start", &["demo", "init", "mount", "unmount"]),
    ("Copy and keep files", &["put", "get", "ls", "sync", "snapshot"]),
    ("Keep a second site", &["replicate", "send", "receive"]),
    ("Watch a pool", &["status", "events", "alert", "traffic", "where", "report"]),
    ("Repair and recover", &["repair", "scrub", "salvage", "recover"]),
    ("Choose codes", &["plan", "simulate", "policy", "hot"]),
    ("Change a pool", &["apply", "quota", "key"]),
    ("Look after disks", disks::NAMES),
    ("Use several machines", machines::NAMES),
    ("Get help", &["help", "manual", "completions"]),
];

pub fn template() -> String {
    let help = clap::Command::new("help").about("Show this page, or the help of a command");
    let (commands, styles) =
        (Command::augment_subcommands(clap::Command::default().subcommand(help)), Styles::default());
    let (header, literal) = (styles.get_header(), styles.get_literal());
    let width = commands.get_subcommands().map(|command| command.get_name().len()).max().unwrap_or(0);
    let mut page = String::from("{about-with-newline}\n{usage-heading} {usage}\n");
    for (task, names) in GROUPS {
        page += &format!("\n{header}{task}:{header:#}\n");
        for name in names {
            let about = commands.find_subcommand(name).and_then(clap::Command::get_about).expect("it is a command");
            page += &format!("  {literal}{name:width$}{literal:#}  {about}\n");
        }
    }
    page + &format!("\n{header}Options:{header:#}\n{{options}}{{after-help}}")
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use crate::cli::Arguments;

    #[test]
    fn every_command_is_shown_once() {
        let mut program = Arguments::command();
        let page = program.render_help().to_string();
        let mut shown: Vec<_> = page.lines().filter_map(|line| line.strip_prefix("  ")?.split(' ').next()).collect();
        shown.retain(|word| !word.starts_with('-'));
        let commands = program.get_subcommands().filter(|command| !command.is_hide_set());
        let mut names: Vec<_> = commands.map(clap::Command::get_name).collect();
        shown.sort_unstable();
        names.sort_unstable();
        assert_eq!(shown, names);
    }
}
