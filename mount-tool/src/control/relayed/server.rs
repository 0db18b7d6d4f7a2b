//! The owner's end of a tunnel. The asker is trusted as root on the pool, and with nothing else on this machine.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use mendfs_core::config::{MAX_FILE_BYTES, Passphrase, PoolFile};
use mendfs_core::report::remote::Pipe;
use mendfs_core::{Volume, read_key_file};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::pool_file::Proposal;
use super::{Preface, named_pool_file};
use crate::cluster::machine_name;
use crate::control::message::{LONGEST_REQUEST_BYTES, parse};
use crate::control::server::{REQUEST_TIMEOUT, carry_out, send};
use crate::control::{Answer, Frame, Host, Request};
use crate::copy::FileServer;
use crate::output::{self, one_line};

/// A pool file, in which JSON may have escaped every byte that TOML allows.
const LONGEST_PREFACE_BYTES: u64 = 2 * MAX_FILE_BYTES as u64 + 1024;

type Stream = BufReader<Box<dyn Pipe>>;

/// Never returns.
pub async fn serve_tunnels(volume: &Volume, pool: &PoolFile, host: Arc<impl Host>) {
    let pool = Arc::new(pool.clone());
    let serve = move |pipe| drop(tokio::spawn(serve_tunnel(BufReader::new(pipe), pool.clone(), host.clone())));
    volume.accept_tunnels(Arc::new(serve)).await;
}

async fn serve_tunnel(mut stream: Stream, pool: Arc<PoolFile>, host: Arc<impl Host>) {
    let outcome = answer(&mut stream, &pool, &*host).await;
    let outcome = outcome.and_then(|answer| match answer {
        Answer::Descriptor(root) => Ok((Answer::Nothing(()), Some(FileServer::start(root)?))),
        answer => Ok((answer, None)),
    });
    match outcome {
        Ok((Answer::Stream(streaming), _)) => streaming.serve(&mut stream).await,
        Ok((answer, files)) => {
            send(&mut stream, &Frame::Done(answer)).await;
            if let Some(files) = files {
                files.serve(&mut stream).await;
            }
        }
        Err(error) => send(&mut stream, &Frame::Failed(one_line(&error))).await,
    }
    timeout(REQUEST_TIMEOUT, stream.shutdown()).await.ok();
}

async fn answer(stream: &mut Stream, pool: &PoolFile, host: &impl Host) -> Result<Answer> {
    let (preface, mut request) = timeout(REQUEST_TIMEOUT, receive(stream)).await.context("no request came")??;
    if named_pool_file(&mut request).is_some() {
        let (own, text) = (pool.path.clone(), preface.pool_file.context("the request came without its pool file")?);
        let proposal = spawn_blocking(move || Proposal::new(&own, &text)).await?;
        match proposal.with_context(|| not_taken(pool))? {
            Some(proposal) => return apply(stream, pool, host, request, proposal).await,
            None => set_pool_file(&mut request, &pool.path, None),
        }
    }
    let answer = carry_out(stream, host, &request).await?;
    if let Request::ChangeKey { passphrase } = &request
        && let Some(note) = about_stale_key(pool, passphrase)
    {
        send(stream, &Frame::Note(note)).await;
    }
    Ok(answer)
}

async fn receive(stream: &mut (impl AsyncBufRead + Unpin)) -> Result<(Preface, Request)> {
    let preface = read_line(stream, LONGEST_PREFACE_BYTES).await?;
    let preface = serde_json::from_slice(&preface).context("the daemon cannot understand the request")?;
    match parse(&read_line(stream, LONGEST_REQUEST_BYTES).await?)? {
        Request::Remount { .. } | Request::Unmount => bail!("only the machine that has a mount may change or end it"),
        request => Ok((preface, request)),
    }
}

async fn read_line(stream: &mut (impl AsyncBufRead + Unpin), most_bytes: u64) -> Result<Vec<u8>> {
    let mut line = Vec::new();
    stream.take(most_bytes).read_until(b'\n', &mut line).await?;
    ensure!(line.ends_with(b"\n"), "the request is cut short, or longer than {}", output::size(most_bytes));
    Ok(line)
}

fn not_taken(pool: &PoolFile) -> String {
    format!("machine {:?} has the pool, and has not taken this pool file", machine_name(pool))
}

fn set_pool_file(request: &mut Request, path: &Path, is_dry_run: Option<bool>) {
    if let Some((pool_file, dry_run)) = named_pool_file(request) {
        (*pool_file, *dry_run) = (path.into(), is_dry_run.unwrap_or(*dry_run));
    }
}

/// The owner's own pool file is replaced only once a dry run has passed, and before anything else changes, so that a
/// remount never finds it behind the pool.
async fn apply(
    stream: &mut Stream,
    pool: &PoolFile,
    host: &impl Host,
    mut request: Request,
    proposal: Proposal,
) -> Result<Answer> {
    let mut trial = request.clone();
    set_pool_file(&mut trial, proposal.trial_path(), Some(true));
    let forecast = carry_out(stream, host, &trial).await?;
    if named_pool_file(&mut request).is_some_and(|(_, dry_run)| *dry_run) {
        return Ok(forecast);
    }
    let former = spawn_blocking(move || proposal.save()).await?.with_context(|| not_taken(pool))?;
    let (machine, own, former) = (machine_name(pool), output::path(&pool.path), output::path(&former));
    tracing::info!("a command from another machine has edited {own}, whose former text is in {former}");
    let note = format!(
        "machine {machine:?} has the pool, and now has these nodes, policies and schedules in its {own}. \
         Its own paths and commands are unchanged, and its former file is {former}. Copy the edit to any other machine"
    );
    send(stream, &Frame::Note(note)).await;
    set_pool_file(&mut request, &pool.path, None);
    carry_out(stream, host, &request).await
}

fn about_stale_key(pool: &PoolFile, passphrase: &Passphrase) -> Option<String> {
    let stale = pool.key_file.as_deref().filter(|file| !read_key_file(file).is_ok_and(|held| held == *passphrase))?;
    let (machine, file) = (machine_name(pool), output::path(stale));
    Some(format!("machine {machine:?} has the pool, and cannot mount it again until its {file} has the new key"))
}

#[cfg(test)]
mod tests {
    use mendfs_fuse::runtime::RUNTIME;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    const SOUND: &[u8] = b"{\"pool_file\":\"text\"}\n{\"version\":1,\"request\":\"sync\"}\n";

    fn received(mut bytes: &[u8]) -> Result<Request> {
        Ok(RUNTIME.block_on(receive(&mut bytes))?.1)
    }

    #[test]
    fn a_request_that_is_cut_mangled_or_endless_is_refused() {
        assert_eq!(received(SOUND).unwrap(), Request::Sync);
        assert!((0..SOUND.len()).all(|len| received(&SOUND[..len]).is_err()));
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..2000 {
            let mut mangled = SOUND.to_vec();
            (0..2).for_each(|_| mangled[random.random_range(0..SOUND.len())] = random.random());
            assert!(received(&mangled).ok().is_none_or(|request| request == Request::Sync));
        }
        let endless = RUNTIME.block_on(receive(&mut BufReader::new(tokio::io::repeat(b' '))));
        assert!(endless.err().unwrap().to_string().contains("longer than"));
    }

    #[test]
    fn another_machine_cannot_end_the_mount() {
        let refusal = received(b"{}\n{\"version\":1,\"request\":\"unmount\"}\n").unwrap_err();
        assert!(refusal.to_string().contains("only the machine"), "{refusal}");
    }
}
