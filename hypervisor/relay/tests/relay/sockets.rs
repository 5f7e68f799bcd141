//! A socket's life: its two numbers, its phases, and what the compute VM hears of them.

use crate::*;
use linux_raw_sys::general::*;
use postern_abi::ring::{MAX_SOCKETS, READINESS_OFFSET};
use postern_abi::status::State;
use postern_base::errno::*;
use postern_fuzz::rig::{failure, pool};

const READABLE: u32 = POLLIN | POLLRDNORM;
const WRITABLE: u32 = POLLOUT | POLLWRNORM;

impl Bench {
    /// What the compute VM's `poll` finds.
    pub fn polled(&self, socket: SocketId) -> u32 {
        self.link.compute.ram.get::<u16>(READINESS_OFFSET + 2 * socket.0 as usize).into()
    }

    /// How many wake-ups the compute VM has got since it last looked.
    fn wake_ups(&self) -> usize {
        self.link.compute.take().iter().filter(|it| it.op == Op::Event as u16).count()
    }

    fn state(&self, socket: SocketId) -> Option<State> {
        let found =
            self.link.relay().describe(socket.0.into()).filter(|it| it.0 == socket.0.into());
        State::from_raw(found?.1.state)
    }

    /// Makes a call that the comm VM answers with this result, and with no bit of readiness.
    /// Returns the comm VM's number for the socket.
    pub fn unready(&self, call: Call, result: i64) -> u32 {
        let (saved, request) = self.forward(call).unwrap();
        self.link
            .comm
            .submit(&Entry { ready: 0, ..self.link.fill_store(&request, &[], result) })
            .unwrap();
        self.finish(&saved).unwrap().ok();
        request.socket
    }

    pub fn close(&self, socket: SocketId) {
        self.link.relay().close(socket);
        self.link.answer(&self.link.comm.take_one(), 0);
    }

    pub fn listener(&self) -> SocketId {
        let socket = self.socket(Kind::Tcp);
        self.call(self.with_input(Op::Bind, socket, &address("0.0.0.0:80"))).unwrap();
        assert!(!self.link.relay().has_no_caller(socket));
        self.call(Call::new(Op::Listen, socket)).unwrap();
        socket
    }

    fn accept(&self, listener: SocketId, new: SocketId) -> Call {
        Call { args: [new.0 as i32, 0, 0], ..self.with_output(Op::Accept, listener, 28) }
    }
}

#[test]
fn an_accepted_socket_is_renumbered_and_is_its_listeners() {
    let bench = Bench::new("listen:80");
    let (listener, link) = (bench.listener(), &bench.link);
    // The compute kernel can use up IDs, and the comm VM must not see how many.
    let [.., new] = [0; 9].map(|_| link.relay().open(Kind::Tcp, &bench.store).unwrap());
    let (_, request) = bench.forward(bench.accept(listener, new)).unwrap();
    assert_eq!(request.args[0] as u32, request.socket + 1);
    link.comm.submit(&link.fill_store(&request, &address(PEER), 16)).unwrap();
    let read = link.comm.take_one();
    assert_eq!((read.op, read.socket), (Op::Read as u16, request.socket + 1));
    let (_, record) = link.relay().describe(new.0.into()).unwrap();
    assert_eq!((record.port, &record.peer[12..]), (80, &[10, 0, 0, 1][..]));
    let suits = |rules| link.relay().suits(new, &trust(rules).policy);
    assert!(suits("listen:80") && !suits(PEER));

    // A socket is accepted into once, and only if it is a stream's.
    let saved = bench.save(bench.accept(listener, new)).unwrap();
    link.compute.submit(&saved).unwrap();
    assert_eq!((bench.finish(&saved), link.comm.take()), (Some(Err(ENETDOWN)), vec![]));
    let datagram = link.relay().open(Kind::Udp, &bench.store).unwrap();
    bench.call(bench.accept(listener, datagram)).unwrap();
    assert!(!link.relay().is_stream(datagram));
}

#[test]
fn no_id_or_number_is_given_twice_and_all_come_back() {
    let bench = Bench::new(PEER);
    let number = |socket| bench.unready(Call::new(Op::Shutdown, socket), 0);
    let kept = bench.socket(Kind::Udp);
    let (kept_number, mut last) = (number(kept), kept);
    for _ in 0..MAX_SOCKETS + 1 {
        let socket = bench.socket(Kind::Udp);
        assert!(socket != kept && socket != last && number(socket) != kept_number);
        bench.close(socket);
        bench.link.compute.take();
        last = socket;
    }
    let open = || bench.link.relay().open(Kind::Udp, &bench.store);
    assert_eq!(
        std::iter::from_fn(|| open().ok()).take(2 * MAX_SOCKETS as usize).count(),
        MAX_SOCKETS as usize - 1
    );
    // One that the comm VM never heard of is gone at once, and the next starts with no readiness.
    bench.link.relay().close(last);
    bench.link.event(kept_number, POLLIN);
    bench.close(kept);
    let again = [open(), open(), open()];
    assert!(again.contains(&Ok(kept)) && again.contains(&Ok(last)) && again[2] == Err(ENFILE));
    assert_eq!(bench.polled(kept), 0);
}

#[test]
fn a_connection_in_progress_is_up_when_the_comm_vm_says_so() {
    let bench = Bench::new(PEER);
    let (socket, link) = (bench.socket(Kind::Tcp), &bench.link);
    assert_eq!(bench.state(socket), Some(State::Open));
    let number =
        bench.unready(bench.with_input(Op::Connect, socket, &address(PEER)), failure(EINPROGRESS));
    for ready in [POLLOUT | POLLERR, POLLOUT | POLLHUP, POLLIN] {
        link.event(number, ready);
        assert_eq!(bench.state(socket), Some(State::Connecting));
        assert_eq!(link.relay().reconnect(socket), None);
    }
    link.event(number, POLLOUT);
    assert_eq!((bench.state(socket), bench.polled(socket)), (Some(State::Connected), WRITABLE));
    assert_eq!([0; 2].map(|_| link.relay().reconnect(socket)), [Some(Ok(0)), Some(Err(EISCONN))]);
    link.comm.take();
    let (connected, _) = bench.stream();
    assert_eq!(link.relay().reconnect(connected), Some(Err(EISCONN)));
    assert_eq!(bench.state(connected), Some(State::Connected));
}

#[test]
fn pollers_are_woken_for_news_and_once_while_they_lag() {
    let bench = Bench::new("listen:80");
    let (listener, link) = (bench.listener(), &bench.link);
    let number = bench.unready(Call::new(Op::Listen, listener), 0);
    assert!(link.relay().has_no_caller(listener));
    bench.wake_ups();
    for _ in 0..2 {
        link.event(number, POLLIN);
        assert_eq!((bench.wake_ups(), bench.polled(listener)), (1, READABLE));
    }
    assert!(!link.relay().has_no_caller(listener));
    (0..100).for_each(|_| link.event(number, POLLIN));
    assert_eq!(bench.wake_ups(), link.compute.capacity as usize + 1);
    link.relay().close(listener);
    link.event(number, POLLIN | POLLERR);
    assert_eq!((bench.wake_ups(), bench.state(listener)), (0, Some(State::Closing)));
}

#[test]
fn a_stream_is_polled_by_what_the_hypervisor_holds() {
    let bench = Bench::new(PEER);
    let ((socket, read), link) = (bench.stream(), &bench.link);
    bench.wake_ups();
    link.event(read.socket, POLLIN);
    assert_eq!((bench.wake_ups(), bench.polled(socket)), (0, WRITABLE));
    // After a spin in vain, the compute VM hears of the stream again.
    assert!(link.relay().watch(socket).is_some());
    link.relay().unwatch(socket);
    assert_eq!(bench.read(socket, 9), Err(EAGAIN));
    link.answer(&read, 2);
    assert_eq!((bench.wake_ups(), bench.polled(socket)), (1, READABLE | WRITABLE));
    assert_eq!((bench.read(socket, 1), bench.read(socket, 9)), (Ok(vec![0]), Ok(vec![0])));
    assert_eq!(bench.polled(socket), WRITABLE);

    let read = link.comm.take_one();
    let shut = |how| bench.call(Call { args: [how, 0, 0], ..Call::new(Op::Shutdown, socket) });
    shut(0).unwrap();
    while bench.write(socket, &[0; 5000]).is_ok() {}
    assert_eq!((bench.write(socket, b"x"), bench.polled(socket)), (Err(EAGAIN), 0));
    link.comm.take();
    shut(1).unwrap();
    assert_eq!((bench.write(socket, b"x"), bench.polled(socket)), (Err(EPIPE), WRITABLE));
    link.answer(&read, 0);
    assert_eq!(
        (bench.polled(socket), link.comm.take()),
        (READABLE | WRITABLE | POLLRDHUP | POLLHUP, vec![])
    );
}

#[test]
fn the_end_of_a_stream_is_no_error_and_no_hang_up() {
    let bench = Bench::new(PEER);
    let (socket, read) = bench.stream();
    bench.link.answer(&read, 0);
    assert_eq!(bench.polled(socket), READABLE | WRITABLE | POLLRDHUP);
    bench.link.relay().lose_comm();
    assert_eq!(bench.read(socket, 9), Ok(vec![]));
}

#[test]
fn the_first_failed_write_is_reported_by_the_next_call() {
    for (errors, reported) in [([ECONNRESET, EIO], Some(ECONNRESET)), ([EPIPE, EIO], None)] {
        let bench = Bench::new(PEER);
        let (socket, _) = bench.stream();
        bench.write(socket, b"x").and(bench.write(socket, b"y")).unwrap();
        for (request, errno) in bench.link.comm.take().iter().zip(errors) {
            bench.link.answer(request, failure(errno));
        }
        let mut relay = bench.link.relay();
        assert_eq!(
            (relay.may_write(socket, false), relay.take_error(socket)),
            (Err(EPIPE), Ok(reported))
        );
    }
}

#[test]
fn a_closing_socket_holds_no_bytes_and_starts_nothing() {
    let bench = Bench::new(PEER);
    let ((socket, read), link) = (bench.stream(), &bench.link);
    link.answer(&read, 9000);
    let read = link.comm.take_one();
    link.relay().close(socket);
    assert_eq!((pool::used(), link.comm.take_one().op), (0, Op::Close as u16));
    link.answer(&read, 1);
    assert_eq!(link.comm.take(), []);

    let socket = bench.socket(Kind::Tcp);
    let (_, connect) =
        bench.forward(bench.with_input(Op::Connect, socket, &address(PEER))).unwrap();
    link.relay().close(socket);
    link.answer(&connect, 0);
    assert_eq!(link.comm.take_one().op, Op::Close as u16);
}

#[test]
fn a_new_comm_vm_knows_nothing_of_the_sockets_that_were_lost() {
    let bench = Bench::new(PEER);
    let (datagram, (stream, read), link) = (bench.socket(Kind::Udp), bench.stream(), &bench.link);
    let unborn = link.relay().open(Kind::Udp, &bench.store).unwrap();
    // With a full inbox, no `Read` is in flight to fail.
    let mut reads = vec![read];
    while let Some(read) = reads.pop() {
        link.answer(&read, read.output.length.into());
        reads = link.comm.take();
    }
    bench.wake_ups();
    link.relay().lose_comm();
    assert_eq!((bench.wake_ups(), bench.state(datagram)), (3, Some(State::Lost)));
    assert_eq!(
        (bench.polled(datagram) & POLLERR, bench.write(stream, b"x")),
        (POLLERR, Err(ENETDOWN))
    );

    link.comm.restart();
    link.event(1, 0);
    assert_eq!((bench.wake_ups(), bench.polled(datagram) & POLLERR), (0, POLLERR));
    for call in [bench.datagram(datagram, PEER), Call::new(Op::Socket, unborn)] {
        let saved = bench.save(call).unwrap();
        link.compute.submit(&saved).unwrap();
        assert_eq!((bench.finish(&saved), link.comm.take()), (Some(Err(ENETDOWN)), vec![]));
    }
    assert_eq!(bench.call(bench.datagram(bench.socket(Kind::Udp), PEER)), Ok(0));
}

#[test]
fn a_crowded_store_lets_each_stream_hold_one_request() {
    const CROWDED: usize = 16 << 20;
    let bench = Bench::new(PEER);
    let (socket, _) = bench.stream();
    let mut held: Vec<_> =
        (0..CROWDED / 4096 - 2).map(|_| bench.store.allocate(1).unwrap()).collect();
    let write = || bench.write(socket, b"x");
    assert_eq!([write(), write(), write(), write()], [Ok(()), Ok(()), Ok(()), Err(EAGAIN)]);
    held.push(bench.store.allocate(3 * 4096).unwrap());
    for request in &bench.link.comm.take()[1..] {
        bench.link.answer(request, 1);
    }
    assert_eq!([write(), write()], [Ok(()), Err(EAGAIN)]);
    held.clear();
    assert_eq!(write(), Ok(()));
}

#[test]
fn status_counts_a_sockets_bytes() {
    let bench = Bench::new(PEER);
    let (socket, read) = bench.stream();
    bench.link.answer(&read, 3);
    bench.write(socket, b"four").unwrap();
    let (_, record) = bench.link.relay().describe(0).unwrap();
    assert_eq!((record.received, record.sent), (3, 4));
}

#[test]
fn a_connection_that_is_dissolved_is_no_stream() {
    for result in [0, failure(EINPROGRESS)] {
        let bench = Bench::new(PEER);
        let socket = bench.socket(Kind::Tcp);
        bench.unready(bench.with_input(Op::Connect, socket, &address(PEER)), failure(EINPROGRESS));
        assert!(!bench.link.relay().has_no_caller(socket));
        bench.exchange(bench.with_input(Op::Connect, socket, &[0; 16]), &[], result).ok();
        assert_eq!(
            (bench.state(socket), bench.polled(socket)),
            (Some(State::Open), READABLE | WRITABLE)
        );
        assert!(!bench.link.relay().is_stream(socket));
    }
}

#[test]
fn the_numbers_of_lost_sockets_come_back() {
    let bench = Bench::new(PEER);
    let lost = bench.socket(Kind::Udp);
    bench.link.relay().lose_comm();
    bench.link.relay().close(lost);
    bench.link.comm.restart();
    for _ in 0..MAX_SOCKETS {
        bench.socket(Kind::Udp);
        bench.link.compute.take();
    }
}
