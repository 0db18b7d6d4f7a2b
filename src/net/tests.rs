//! The transport over real sockets on loopback.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::listener::MOST_HANDSHAKES;
use super::stream::{HANDSHAKE_DEADLINE, SILENCE};
use super::*;

#[derive(Default)]
struct Echo {
    answered: Mutex<usize>,
    hung_up: tokio::sync::Notify,
}

#[async_trait]
impl Responder for Echo {
    async fn answer(&self, _: Caller, request: Message) -> Message {
        *self.answered.lock() += 1;
        request
    }

    fn hang_up(&self, _: Caller) {
        self.hung_up.notify_one();
    }
}

fn secret() -> Secret {
    Secret::of(b"ours")
}

async fn start() -> (String, Arc<Echo>) {
    let (listener, echo) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::new(Echo::default()));
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(listen(listener, secret(), echo.clone()));
    (address, echo)
}

fn hello() -> Message {
    Message::new("hello", Vec::new())
}

#[tokio::test]
async fn messages_of_every_length_come_back_whole_although_they_outgrow_the_servers_memory() {
    let wire = Channel::dial(&secret())(&start().await.0);
    let data: Bytes = (0..MOST_BODY_BYTES).map(|at| (at % 251) as u8).collect();
    let lengths = [(0, 0), (0, 1), (9, 0), (MOST_HEAD_BYTES, 70_000), (1, MOST_BODY_BYTES)];
    let calls = lengths.into_iter().chain([(3, 300_000); 110]).map(async |(head, body)| {
        let parts = vec![data.slice(..body / 2), Bytes::new(), data.slice(body / 2..body)];
        let answer = wire.call(Message::new(data.slice(..head), parts)).await.unwrap();
        assert!(answer.head == data[..head] && answer.into_body() == data[..body]);
    });
    futures::future::join_all(calls).await;
    let too_long = wire.call(Message::new("", vec![data.clone(), data.slice(..1)])).await;
    assert!(matches!(too_long, Err(NetError::TooLong)));
}

/// Answers once it is told to.
#[derive(Default)]
struct Gate(tokio::sync::Notify, Mutex<Vec<std::thread::ThreadId>>);

#[async_trait]
impl Wire for Gate {
    async fn call(&self, request: Message) -> Result<Message, NetError> {
        self.1.lock().push(std::thread::current().id());
        self.0.notified().await;
        Ok(request)
    }

    fn progress(&self) -> Option<tokio::time::Instant> {
        None
    }
}

#[test]
fn an_inline_call_runs_on_its_callers_thread_unless_it_takes_long() {
    let (gate, context) = (Arc::new(Gate::default()), &mut Context::from_waker(Waker::noop()));
    let (wire, runtime) = (InlineWire::new(gate.clone()), tokio::runtime::Runtime::new().unwrap());
    // The spare thread takes a turn now and then.
    let ran_here = (0..1000).any(|_| {
        gate.0.notify_one();
        let mut call = wire.call(hello());
        let is_answered = with_inline_call(|| call.as_mut().poll(context)).is_ready();
        assert!(is_answered || runtime.block_on(call).is_ok());
        is_answered && gate.1.lock().pop() == Some(std::thread::current().id())
    });
    assert!(ran_here);
    let (mut slow, mut given_up) = (wire.call(hello()), wire.call(hello()));
    assert!(
        with_inline_call(|| [&mut slow, &mut given_up].map(|call| call.as_mut().poll(context).is_pending()))
            == [true; 2]
    );
    drop(given_up);
    gate.0.notify_one();
    assert_eq!(runtime.block_on(slow).unwrap().head, "hello");
}

#[tokio::test(flavor = "multi_thread")]
async fn threads_and_tasks_share_an_inline_wire() {
    let (address, echo) = start().await;
    let (wire, runtime) = (InlineWire::new(Channel::dial(&secret())(&address)), tokio::runtime::Handle::current());
    let calls = (0..200).map(|number: usize| {
        let (wire, runtime, (tell, answered)) = (wire.clone(), runtime.clone(), tokio::sync::oneshot::channel());
        let call = async move {
            let body = Bytes::from(vec![number as u8; number * 200]);
            let answer = wire.call(Message::new("", vec![body.clone()])).await.unwrap();
            tell.send(answer.into_body() == body).unwrap();
        };
        match number % 3 {
            0 => drop(tokio::spawn(call)),
            _ => drop(std::thread::spawn(move || with_inline_call(|| mendfs_base::tasks::start(&runtime, call)))),
        }
        answered
    });
    let answers = timeout(6 * SILENCE, futures::future::join_all(calls)).await.unwrap();
    assert!(answers.into_iter().all(|is_whole| is_whole == Ok(true)) && *echo.answered.lock() == 200);
}

#[tokio::test]
async fn another_secret_is_named_and_gets_nothing_through() {
    let (address, echo) = start().await;
    assert!(matches!(Channel::dial(&Secret::of(b"theirs"))(&address).call(hello()).await, Err(NetError::WrongSecret)));
    let (mut stranger, mut said) = (TcpStream::connect(&address).await.unwrap(), Vec::new());
    stranger.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
    stranger.read_to_end(&mut said).await.ok();
    assert!(said.len() <= 7, "more than a TLS alert: {said:?}");
    assert_eq!(*echo.answered.lock(), 0);
}

#[tokio::test]
async fn idle_strangers_are_dropped_and_keep_nobody_out() {
    let (address, mut strangers) = (start().await.0, Vec::new());
    for _ in 0..2 * MOST_HANDSHAKES {
        strangers.push(TcpStream::connect(&address).await.unwrap());
    }
    Channel::dial(&secret())(&address).call(hello()).await.unwrap();
    for mut stranger in strangers {
        assert_eq!(timeout(6 * HANDSHAKE_DEADLINE, stranger.read(&mut [0])).await.unwrap().unwrap_or(0), 0);
    }
}

#[tokio::test]
async fn a_request_of_another_version_or_beyond_the_limits_is_refused_unread() {
    let (address, echo) = start().await;
    let socket = TcpStream::connect(address).await.unwrap();
    let socket = tls::connector(&secret()).connect("node".try_into().unwrap(), socket).await.unwrap();
    let (mut requests, connection) = h2::client::handshake(socket).await.unwrap();
    tokio::spawn(connection);
    for (version, head, body, status) in [(4, 0, 0, 400), (3, 1u32 << 31, 0, 413), (3, 0, 1u32 << 31, 413)] {
        let request = http::Request::post("https://node/").header("mendfs-version", version);
        let request = request.header("mendfs-head", head).header("mendfs-body", body).body(()).unwrap();
        let (response, _unsent) = requests.send_request(request, false).unwrap();
        let response = response.await.unwrap();
        assert_eq!((response.status().as_u16(), response.headers()["mendfs-version"].as_bytes()), (status, &b"3"[..]));
    }
    assert_eq!(*echo.answered.lock(), 0);

    let later = [("mendfs-version".try_into().unwrap(), 4.into())].into_iter().collect();
    let refusal = stream::Lengths::parse(&later, channel::LONGEST_REQUEST).err().unwrap().to_string();
    assert!(refusal.contains("version 4 of the protocol, and this mendfs versions 1 to 3"), "{refusal}");
}

#[tokio::test]
async fn a_mount_of_protocol_1_is_answered_in_that() {
    let socket = TcpStream::connect(start().await.0).await.unwrap();
    let socket = tls::connector(&secret()).connect("node".try_into().unwrap(), socket).await.unwrap();
    let (mut requests, connection) = h2::client::handshake(socket).await.unwrap();
    tokio::spawn(connection);
    let request = http::Request::post("https://node/").header("mendfs-version", 1);
    let request = request.header("mendfs-head", 0).header("mendfs-body", 0).body(()).unwrap();
    let response = requests.send_request(request, true).unwrap().0.await.unwrap();
    assert_eq!((response.status().as_u16(), response.headers()["mendfs-version"].as_bytes()), (200, &b"1"[..]));
}

#[tokio::test]
async fn each_connection_begins_in_protocol_1_and_goes_on_in_the_newest_that_both_ends_know() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let wire = Channel::dial(&secret())(&listener.local_addr().unwrap().to_string());
    for (newest, expected) in [(Some(9), ["1", "3"]), (Some(2), ["1", "2"]), (None, ["1", "1"])] {
        let serving = async {
            let socket = tls::acceptor(&secret()).accept(listener.accept().await.unwrap().0).await.unwrap();
            let mut connection = h2::server::handshake(socket).await.unwrap();
            for version in expected {
                let (request, mut reply) = connection.accept().await.unwrap().unwrap();
                assert_eq!(request.headers()["mendfs-version"], version);
                let mut response = http::Response::new(());
                *response.headers_mut() = request.headers().clone();
                response.headers_mut().remove("mendfs-newest");
                newest.map(|newest: u32| response.headers_mut().insert("mendfs-newest", newest.into()));
                reply.send_response(response, true).unwrap();
            }
            // The third call gets no answer, and so finds the connection broken.
            connection.accept().await;
        };
        let calling = async {
            wire.call(Message::default()).await.unwrap();
            wire.call(Message::default()).await.unwrap();
            assert_eq!(wire.version().to_string(), expected[1]);
            assert!(matches!(wire.call(Message::default()).await, Err(NetError::Broken(_))));
        };
        tokio::join!(serving, calling);
    }
}

#[tokio::test]
async fn calls_that_are_cancelled_before_the_server_has_read_them_leave_the_connection_whole() {
    let ((address, _), relay) = (start().await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let wire = Channel::dial(&secret())(&relay.local_addr().unwrap().to_string());
    let mut relaying = Box::pin(async {
        let (mut near, mut far) = (relay.accept().await.unwrap().0, TcpStream::connect(address).await.unwrap());
        tokio::io::copy_bidirectional(&mut near, &mut far).await
    });
    for _ in 0..2 {
        tokio::select! { answer = wire.call(hello()) => drop(answer.unwrap()), _ = &mut relaying => panic!("it hung up") };
        // The relay stands still meanwhile, so the server gets these calls together with their cancellations.
        for _ in 0..3 {
            let calls = futures::future::join_all((0..32).map(|_| wire.call(hello())));
            assert!(timeout(Duration::from_millis(20), calls).await.is_err());
        }
    }
}

#[tokio::test]
async fn a_slow_look_up_and_a_dead_first_address_leave_a_connection_its_time() {
    let port = start().await.0.rsplit_once(':').unwrap().1.to_owned();
    let resolver = Resolver::new(Box::new(|_| {
        Box::pin(async {
            tokio::time::pause();
            tokio::time::sleep(2 * HANDSHAKE_DEADLINE).await;
            tokio::time::resume();
            Ok(vec![([127, 0, 0, 2], 0).into(), ([127, 0, 0, 1], 0).into()])
        })
    }));
    Channel::dial_with(&secret(), resolver)(&format!("node:{port}")).call(hello()).await.unwrap();
}

#[tokio::test]
async fn both_ends_give_up_a_half_open_connection_and_the_next_call_makes_a_new_one() {
    let ((address, echo), relay) = (start().await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let wire = Channel::dial(&secret())(&relay.local_addr().unwrap().to_string());
    let relay_one_call = async || {
        let calling = wire.call(hello());
        tokio::pin!(calling);
        let mut near =
            tokio::select! { accepted = relay.accept() => accepted.unwrap().0, _ = &mut calling => panic!() };
        let mut far = TcpStream::connect(&address).await.unwrap();
        tokio::select! { answer = calling => drop(answer.unwrap()), _ = tokio::io::copy_bidirectional(&mut near, &mut far) => panic!() };
        (near, far)
    };
    let _neither_closed_nor_read = relay_one_call().await;
    let patience = SILENCE + Duration::from_secs(30);
    assert!(matches!(timeout(patience, wire.call(hello())).await.unwrap(), Err(NetError::Silent(_))));
    timeout(patience, echo.hung_up.notified()).await.unwrap();
    relay_one_call().await;
}

#[test]
fn a_secret_file_is_private_is_never_overwritten_and_survives_an_editor() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("secret");
    Secret::create(&path).unwrap();
    let (text, secret) = (fs::read_to_string(&path).unwrap(), Secret::read(&path).unwrap());
    assert!(matches!(Secret::create(&path), Err(SecretError::Exists(_))));
    fs::write(&path, format!("\u{feff}{}\r\n\r\n", text.trim())).unwrap();
    assert_eq!(Secret::read(&path).unwrap().seed(), secret.seed());
    fs::write(&path, "password\n").unwrap();
    assert!(matches!(Secret::read(&path), Err(SecretError::Unfit(_))));
    for mode in [0o640, 0o604, 0o620] {
        fs::set_permissions(&path, fs::Permissions::from_mode(mode)).unwrap();
        assert!(matches!(Secret::read(&path), Err(SecretError::Exposed(_))));
    }
}
