//! `quota`: setting, removing and showing the limits on trees.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use mendfs_core::fs::{Limits, Quota};
use serde_json::json;

use super::files::{ask, find};
use crate::cli::{Limit, QuotaCommand};
use crate::control::{Request, ask_pool};
use crate::output::{self, Format, Table, size, text};

pub fn run(command: QuotaCommand) -> Result<()> {
    match command {
        QuotaCommand::Set { dir, bytes, files } => set(&dir, bytes, files),
        QuotaCommand::Remove { dir } => {
            own_quota(&dir)?.with_context(|| {
                format!("{} has no quota of its own; `mendfs quota show` lists those over it", dir.display())
            })?;
            let (address, inode) = find(&dir)?;
            ask::<()>(&address, &Request::RemoveQuota { dir: inode })?;
            output::say(&format!("Removed the quota of {}.", output::path(&dir)))
        }
        QuotaCommand::Show { path, format } => {
            let (address, file) = find(&path)?;
            show(&ask::<Vec<_>>(&address, &Request::Quotas { over: Some(file) })?, format)
        }
        QuotaCommand::List { pool, format } => {
            let mut quotas: Vec<Quota> = ask_pool(&super::load(&pool.file)?, &Request::Quotas { over: None })?;
            quotas.sort_by(|one, other| one.path.cmp(&other.path));
            show(&quotas, format)
        }
    }
}

fn own_quota(dir: &Path) -> Result<Option<Quota>> {
    let (address, file) = find(dir)?;
    ensure!(dir.is_dir(), "{} is not a directory, so it can have no quota", dir.display());
    let quotas: Vec<Quota> = ask(&address, &Request::Quotas { over: Some(file) })?;
    Ok(quotas.into_iter().find(|quota| quota.dir == file))
}

fn set(dir: &Path, bytes: Option<Limit>, files: Option<Limit>) -> Result<()> {
    let mut limits = own_quota(dir)?.map_or_else(Limits::default, |quota| quota.limits);
    limits.bytes = bytes.map_or(limits.bytes, |Limit(limit)| limit);
    limits.files = files.map_or(limits.files, |Limit(limit)| limit);
    let (address, inode) = find(dir)?;
    ask::<()>(&address, &Request::SetQuota { dir: inode, limits })?;

    let quota = own_quota(dir)?.context("the quota was removed meanwhile")?;
    let is_over = |limit: Option<u64>, used| limit.is_some_and(|limit| used > limit);
    if is_over(limits.bytes, quota.used_bytes) || is_over(limits.files, quota.used_files) {
        output::complain("warning", "the directory already holds more than that; nothing is deleted");
    }
    show(&[quota], Format { json: false })
}

fn show(quotas: &[Quota], format: Format) -> Result<()> {
    for quota in quotas.iter().filter(|quota| !quota.is_counted) {
        output::complain(
            "warning",
            &format!("{} is counted only in part, until the pool is writable", text(&quota.path)),
        );
    }
    if format.json {
        let fields = |quota: &Quota| {
            json!({
                "path": text(&quota.path),
                "used_bytes": quota.used_bytes,
                "limit_bytes": quota.limits.bytes,
                "used_files": quota.used_files,
                "limit_files": quota.limits.files,
            })
        };
        return output::print_json(&quotas.iter().map(fields).collect::<Vec<_>>());
    }
    if quotas.is_empty() {
        return output::say("No quota is set.");
    }
    let mut table = Table::new(&["DIRECTORY", ">USED", ">LIMIT", ">FILES", ">LIMIT"]);
    for Quota { path, limits, used_bytes, used_files, .. } in quotas {
        let bytes = limits.bytes.map_or("none".into(), size);
        let files = limits.files.map_or("none".into(), |files| files.to_string());
        table.row([text(path), size(*used_bytes), bytes, used_files.to_string(), files]);
    }
    output::say(&table.to_string())
}
