//! `put`, `get` and `import`.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use mendfs_core::config::{Place, PoolFile};
use mendfs_core::fs::FileKind;
use mendfs_fuse::owner;
use mendfs_fuse::runtime::{self, RUNTIME};

use crate::control::{DiskRequest, Request};
use crate::copy::{
    self, Excluded, FileId, Handle, Import, KernelFile, Location, Protected, Report, Root, names_a_directory,
};
use crate::output;

/// After a signal, a copy that is stuck on its nodes is ended by force. To the pool that is a crash.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

/// What the report counts as copied is durable.
pub fn put(pool: &PoolFile, source: &Path, path: &Path) -> Result<Arc<Report>> {
    let unreadable = || format!("cannot read {}", output::path(source));
    let source = Location::on_this_machine(source).with_context(unreadable)?;
    let original = source.open().with_context(unreadable)?;
    let is_directory = original.metadata().with_context(unreadable)?.kind == FileKind::Directory;
    let example = output::path(&path.join("NAME"));
    ensure!(is_directory || !names_a_directory(path), "give the copy's own name, such as {example}");

    let root = Root::for_writing(pool)?;
    let copied = own_directories(pool, &root, is_directory.then_some(&original), &source.path).and_then(|excluded| {
        let report = interruptible_report(&source.path, path, "copied")?;
        match &root {
            Root::Mounted(root) => copy_in(&source, root, path, excluded, &report)?,
            Root::Remote(root) => copy_in(&source, root, path, excluded, &report)?,
            Root::Opened(root, _) => copy_in(&source, root, path, excluded, &report)?,
        }
        Ok(report)
    });
    let committed = root.commit(pool).context("the copy may not be durable");
    copied.and_then(|report| committed.map(|()| report))
}

pub fn get(pool: &PoolFile, path: &Path, target: &Path) -> Result<Arc<Report>> {
    let target = Location::on_this_machine(target).with_context(|| format!("cannot write {}", output::path(target)))?;
    let root = Root::for_reading(pool)?;
    let present = target.open().ok();
    let copied = own_directories(pool, &root, present.iter().chain([&target.dir]), &target.path).and_then(|excluded| {
        let report = interruptible_report(path, &target.path, "copied")?;
        match &root {
            Root::Mounted(root) => copy_out(root, path, &target, excluded, &report)?,
            Root::Remote(root) => copy_out(root, path, &target, excluded, &report)?,
            Root::Opened(root, _) => copy_out(root, path, &target, excluded, &report)?,
        }
        Ok(report)
    });
    let closed = root.close();
    copied.and_then(|report| closed.map(|()| report))
}

/// Whether everything is in the pool, and with `moves` gone from the sources.
pub fn import(pool: &PoolFile, sources: &[PathBuf], into: &Path, moves: bool) -> Result<bool> {
    let root = Root::for_writing(pool)?;
    let imported =
        interruptible_report(&sources[0], into, if moves { "moved" } else { "imported" }).and_then(|report| {
            let (seal, commit) = (&|| root.tell(pool, &Request::Sync), &|| root.fsync());
            let import = |found| Import {
                sources,
                into,
                moves,
                protected: Protected::new(pool, &found),
                report: &report,
                seal,
                commit,
            };
            match &root {
                Root::Mounted(root) => import(root.metadata()?).run(root)?,
                Root::Remote(root) => import(root.metadata()?).run(root)?,
                Root::Opened(root, _) => import(root.metadata()?).run(root)?,
            }
            if let (files @ 1.., bytes) = report.totals()
                && let Err(error) = root.tell(pool, &Request::Disks(DiskRequest::NoteImport { files, bytes }))
            {
                tracing::debug!(%error, "cannot record the import among the pool's events");
            }
            Ok(report)
        });
    let committed = root.commit(pool).context("the last copies may not be durable, and their originals are kept");
    imported.and_then(|report| committed.and_then(|()| report.show()))
}

fn copy_in<H: Handle>(
    source: &Location<KernelFile>,
    root: &H,
    path: &Path,
    excluded: Excluded,
    report: &Report,
) -> Result<()> {
    let target = Location::in_pool(root, path, true).with_context(|| format!("cannot write {}", output::path(path)))?;
    copy::copy(source, &target, excluded, report)
}

fn copy_out<H: Handle>(
    root: &H,
    path: &Path,
    target: &Location<KernelFile>,
    excluded: Excluded,
    report: &Report,
) -> Result<()> {
    let source = Location::in_pool(root, path, false).with_context(|| format!("cannot read {}", output::path(path)))?;
    copy::copy(&source, target, excluded, report)
}

fn interruptible_report(source: &Path, target: &Path, verb: &'static str) -> Result<Arc<Report>> {
    let (report, interrupted) = (Arc::new(Report::new(source, target, verb)), runtime::interruption()?);
    let while_copying = Arc::downgrade(&report);
    RUNTIME.spawn(async move {
        interrupted.await;
        while_copying.upgrade().inspect(|report| report.stop("interrupted"));
        tokio::time::sleep(STOP_TIMEOUT).await;
        if while_copying.strong_count() > 0 {
            std::process::exit(1);
        }
    });
    Ok(report)
}

/// The pool's nodes, index and mount. A `put` of these would feed on its own output, and a `get` into them would
/// damage the pool. Fails if any of `local`, which the user knows as `path`, lies in a node or the index.
fn own_directories<'a>(
    pool: &PoolFile,
    root: &Root,
    local: impl IntoIterator<Item = &'a KernelFile>,
    path: &Path,
) -> Result<Excluded> {
    let nodes = pool.nodes.iter().filter_map(|node| match &node.place {
        Place::Directory(path) => Some((path.clone(), format!("node {:?} of the pool", node.name))),
        _ => None,
    });
    let descriptions: HashMap<_, _> = nodes.chain([(pool.index.clone(), "the pool's index".into())]).collect();
    let identify = |path: &Path| {
        fs::metadata(path).ok().map(|found| (path.to_owned(), FileId { device: Some(found.dev()), inode: found.ino() }))
    };
    let found = owner::ask_each(&descriptions.keys().cloned().collect::<Vec<_>>(), identify).into_iter().flatten();
    let mut excluded: Excluded = found.map(|(path, id)| (id, descriptions[&path].clone())).collect();
    for file in local {
        check_outside(file, &excluded).with_context(|| format!("cannot use {}", output::path(path)))?;
    }
    let mount = match root {
        Root::Mounted(root) => Some(root.metadata()?.id),
        Root::Remote(root) => Some(root.metadata()?.id),
        Root::Opened(..) => None,
    };
    excluded.extend(mount.filter(|id| id.device.is_some()).map(|id| (id, "the pool's own mount".into())));
    Ok(excluded)
}

/// Refuses a directory that is excluded, or lies in one that is.
fn check_outside(dir: &KernelFile, excluded: &Excluded) -> Result<()> {
    let (mut id, mut parent) = (dir.metadata()?.id, dir.child(b".."));
    loop {
        if let Some(what) = excluded.get(&id) {
            bail!("it belongs to {what}");
        }
        // This user may not be allowed all the way up, and the topmost directory is its own parent.
        match parent.and_then(|parent| Ok((parent.metadata()?.id, parent))) {
            Ok((above, dir)) if above != id => (id, parent) = (above, dir.child(b"..")),
            _ => return Ok(()),
        }
    }
}
