//! Looking up host names, apart from the deadline of any call.
//!
//! The C library waits 5 s for a dead name server before it asks the next, each time anew, and no call here may take
//! that long. So a look-up goes on when its caller has left, and while one is slow or fails, the last answer stands.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tokio::time::timeout;

/// What the C library takes by default to try three servers twice.
const LOOK_UP_DEADLINE: Duration = Duration::from_secs(30);
/// How long a new answer is waited for when there is an earlier one.
const REFRESH_PATIENCE: Duration = Duration::from_millis(250);

type Answer = Result<Vec<SocketAddr>, Arc<io::Error>>;
type LookUp = Shared<BoxFuture<'static, Answer>>;
type Source = Box<dyn Fn(&str) -> BoxFuture<'static, io::Result<Vec<SocketAddr>>> + Send + Sync>;

/// Looks up host names, and remembers the answers.
pub struct Resolver {
    source: Source,
    hosts: Mutex<BTreeMap<String, Host>>,
}

struct Host {
    first: LookUp,
    latest: LookUp,
    /// The last answer before `latest` that had addresses.
    known: Option<Vec<SocketAddr>>,
}

impl Resolver {
    /// The one of this process, which asks the C library.
    pub fn system() -> Arc<Self> {
        static SYSTEM: LazyLock<Arc<Resolver>> = LazyLock::new(|| {
            Resolver::new(Box::new(|host| {
                let host = (host.to_owned(), 0);
                async { Ok(tokio::net::lookup_host(host).await?.collect()) }.boxed()
            }))
        });
        SYSTEM.clone()
    }

    pub(super) fn new(source: Source) -> Arc<Self> {
        Arc::new(Self { source, hosts: Mutex::default() })
    }

    /// Returns once the first look-up of `host` has ended, in whatever way. A deadline may begin after that.
    pub async fn prepare(&self, host: &str) {
        if literal(host).is_none() {
            let first = self.with_host(host, |entry| entry.first.clone());
            drop(timeout(LOOK_UP_DEADLINE, first).await);
        }
    }

    /// The addresses of `host`, with the port 0.
    pub async fn addresses(&self, host: &str) -> Result<Vec<SocketAddr>, Arc<io::Error>> {
        if let Some(address) = literal(host) {
            return Ok(vec![SocketAddr::new(address, 0)]);
        }
        let (latest, known) = self.with_host(host, |entry| {
            if let Some(answer) = entry.latest.peek().cloned() {
                (entry.known, entry.latest) = (answer.ok().or(entry.known.take()), self.start(host));
            }
            (entry.latest.clone(), entry.known.clone())
        });
        let patience = if known.is_some() { REFRESH_PATIENCE } else { LOOK_UP_DEADLINE };
        let late = |_| Err(io::Error::new(io::ErrorKind::TimedOut, "no name server answers").into());
        timeout(patience, latest).await.unwrap_or_else(late).or_else(|error| known.ok_or(error))
    }

    fn with_host<T>(&self, host: &str, work: impl FnOnce(&mut Host) -> T) -> T {
        work(self.hosts.lock().entry(host.to_owned()).or_insert_with(|| {
            let first = self.start(host);
            Host { latest: first.clone(), first, known: None }
        }))
    }

    fn start(&self, host: &str) -> LookUp {
        let look_up = (self.source)(host).map(|answer| answer.map_err(Arc::new)).boxed().shared();
        tokio::spawn(look_up.clone());
        look_up
    }
}

fn literal(host: &str) -> Option<IpAddr> {
    host.trim_matches(['[', ']']).parse().ok()
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

    use tokio::time::sleep;

    use super::*;

    const CALL_DEADLINE: Duration = Duration::from_secs(2);

    /// Its nth look-up takes `seconds[n]` and gives 127.0.0.n, or fails if that is `None`.
    fn resolver(seconds: &'static [Option<u64>]) -> Arc<Resolver> {
        let asked = AtomicU8::new(0);
        Resolver::new(Box::new(move |_| {
            let number = asked.fetch_add(1, SeqCst);
            Box::pin(async move {
                sleep(Duration::from_secs(seconds[usize::from(number)].ok_or(io::ErrorKind::NotFound)?)).await;
                Ok(vec![([127, 0, 0, number], 0).into()])
            })
        }))
    }

    async fn call(resolver: &Resolver) -> Option<String> {
        Some(timeout(CALL_DEADLINE, resolver.addresses("node")).await.ok()?.ok()?[0].ip().to_string())
    }

    #[tokio::test(start_paused = true)]
    async fn the_last_answer_stands_while_look_ups_are_slow_or_fail_and_a_new_one_replaces_it() {
        let resolver = resolver(&[Some(5), Some(5), None, Some(0)]);
        resolver.prepare("node").await;
        for _ in 0..3 {
            assert_eq!(call(&resolver).await.unwrap(), "127.0.0.0");
        }
        sleep(Duration::from_secs(5)).await;
        assert_eq!(call(&resolver).await.unwrap(), "127.0.0.1");
        assert_eq!(call(&resolver).await.unwrap(), "127.0.0.3");
    }

    #[tokio::test(start_paused = true)]
    async fn a_look_up_outlasts_its_callers_and_only_the_first_is_waited_for() {
        let resolver = resolver(&[None, Some(5)]);
        assert_eq!(call(&resolver).await, None);
        assert_eq!(call(&resolver).await, None);
        timeout(Duration::ZERO, resolver.prepare("node")).await.unwrap();
        assert_eq!([call(&resolver).await, call(&resolver).await], [None, Some("127.0.0.1".into())]);
        assert_eq!(resolver.addresses("[::1]").await.unwrap(), ["[::1]:0".parse().unwrap()]);
    }
}
