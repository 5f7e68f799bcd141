//! Datagrams that are written behind and read ahead.

use crate::*;
use linux_raw_sys::general::{POLLERR, POLLIN, POLLOUT};
use linux_raw_sys::net::*;
use postern_abi::ring::{Envelope, WAITS};
use postern_base::errno::*;
use postern_fuzz::rig::failure;
use zerocopy::IntoBytes;

const ENVELOPE: usize = size_of::<Envelope>();
const OTHER: &str = "10.0.0.2:80";
const WARM_UP: usize = 8;
const AHEAD: usize = 128;

impl Bench {
    fn shortcut_of(&self, mut call: Call) -> Result<Option<u64>> {
        self.link.relay().shortcut(&self.trust, &mut call)
    }

    fn bits(&self, socket: SocketId) -> u32 {
        self.link.relay().readiness(socket).unwrap().get()
    }

    /// A socket that has sent a datagram to `PEER`.
    fn sender(&self) -> SocketId {
        let socket = self.socket(Kind::Udp);
        assert_eq!(self.shortcut_of(self.datagram(socket, PEER)), Ok(None), "nothing is proven");
        self.exchange(self.datagram(socket, PEER), &[], 5).unwrap();
        socket
    }

    /// A socket that is read ahead, and the `Receive`s that wait for it.
    fn receiver(&self) -> (SocketId, Vec<Entry>) {
        let socket = self.socket(Kind::Udp);
        for _ in 0..WARM_UP {
            assert_eq!((self.at_hand(socket, 0, 0), self.link.comm.take()), (Ok(None), vec![]));
            let call = self.with_output(Op::Receive, socket, ENVELOPE);
            self.exchange(call, &envelope(&address(PEER), &[], &[]), 0).unwrap();
        }
        assert_eq!(self.at_hand(socket, 0, 0), Ok(None));
        (socket, self.link.comm.take())
    }

    fn arrive(&self, request: &Entry, from: &str, control: &[u8], payload: &[u8]) {
        let bytes = envelope(&address(from), control, payload);
        let answer = self.link.fill_store(request, &bytes, payload.len() as i64);
        self.link.comm.submit(&answer).unwrap();
    }

    /// The control length, the flags and the payload of the next datagram.
    fn at_hand(
        &self,
        socket: SocketId,
        flags: u32,
        room: i32,
    ) -> Result<Option<(u32, u32, Vec<u8>)>> {
        let call = self.with_output(Op::Receive, socket, ENVELOPE + 16);
        let mut call = Call { args: [flags as i32, room, 0], ..call };
        let count = self.link.relay().receive_at_hand(&self.trust, &mut call)?;
        Ok(count.zip(call.output).map(|(count, output)| {
            let Envelope { control_length, flags, .. } = output.get(0);
            (control_length, flags, output.get::<[u8; 16]>(ENVELOPE)[..count as usize].into())
        }))
    }
}

#[test]
fn only_a_datagram_like_the_last_is_written_behind() {
    let bench = Bench::new(&format!("{PEER},{OTHER}"));
    let socket = bench.sender();
    let to = |peer, payload: &[u8]| {
        bench.with_input(Op::Send, socket, &envelope(&address(peer), &[], payload))
    };
    let corked = Call { args: [MSG_MORE as i32, 0, 0], ..to(PEER, b"12345") };
    for unlike in [to(OTHER, b"12345"), to(PEER, b"123456"), corked] {
        assert_eq!((bench.shortcut_of(unlike), bench.link.comm.take()), (Ok(None), vec![]));
    }
    assert_eq!(bench.shortcut_of(to("10.0.0.3:80", b"12345")), Err(EACCES));
    assert_eq!(bench.shortcut_of(to(PEER, b"1234")), Ok(Some(4)));
    let request = bench.link.comm.take_one();
    assert_eq!((request.op, request.args[WAITS]), (Op::Send as u16, 1));
    assert_eq!(bench.link.input(&request).unwrap(), envelope(&address(PEER), &[], b"1234"));

    bench.call(Call::new(Op::Shutdown, socket)).unwrap();
    assert_eq!(bench.shortcut_of(to(PEER, b"1234")), Ok(None), "the socket has changed");
}

#[test]
fn a_datagram_that_is_written_behind_is_charged() {
    let bench = Bench::new(&format!("{PEER},send:1K"));
    let socket = bench.sender();
    let before = bench.link.relay().charged(&bench.trust);
    let sent = (0..100).take_while(|_| bench.shortcut_of(bench.datagram(socket, PEER)).is_ok());
    let cost = 64 + address(PEER).len() as u64 + 5;
    assert_eq!(sent.count() as u64, (1024 - before) / cost);
    assert_eq!(bench.link.comm.take().len() as u64, (1024 - before) / cost);
}

#[test]
fn a_full_window_blocks_the_sender_until_half_has_gone() {
    let bench = Bench::new(PEER);
    let socket = bench.sender();
    let send = || bench.shortcut_of(bench.datagram(socket, PEER));
    assert_eq!((0..1000).take_while(|_| send() == Ok(Some(5))).count(), 256);
    assert_eq!(send(), Err(EAGAIN));
    for (answered, request) in (1..).zip(bench.link.comm.take()) {
        bench.link.answer(&request, 5);
        assert_eq!(bench.bits(socket) & POLLOUT != 0, answered > 128);
    }
}

#[test]
fn a_late_error_is_reported_once_by_whichever_call_comes_next() {
    let reports: [fn(&Bench, SocketId) -> Option<Errno>; 3] = [
        |bench, socket| bench.shortcut_of(bench.datagram(socket, PEER)).err(),
        |bench, socket| bench.at_hand(socket, 0, 0).err(),
        |bench, socket| {
            let args = [SOL_SOCKET as i32, SO_ERROR as i32, 0];
            let mut call = Call { args, ..bench.with_output(Op::GetOption, socket, 4) };
            let length = bench.link.relay().shortcut(&bench.trust, &mut call).unwrap();
            length.zip(call.output).map(|(_, value)| Errno(value.get(0)))
        },
    ];
    for report in reports {
        let bench = Bench::new(PEER);
        let socket = bench.sender();
        assert_eq!(bench.shortcut_of(bench.datagram(socket, PEER)), Ok(Some(5)));
        bench.link.answer(&bench.link.comm.take_one(), failure(ECONNRESET));
        assert_eq!(bench.bits(socket) & POLLERR, POLLERR);
        assert_eq!([0; 2].map(|_| report(&bench, socket)), [Some(ECONNRESET), None]);
        assert_eq!((bench.bits(socket) & POLLERR, bench.link.comm.take()), (0, vec![]));
    }
}

#[test]
fn a_comm_vm_without_pockets_gets_no_request_that_waits() {
    let bench = Bench { link: Link::without_pockets(4), ..Bench::new(PEER) };
    assert_eq!(bench.shortcut_of(bench.datagram(bench.sender(), PEER)), Ok(None));
    assert_eq!(bench.receiver().1, []);
}

#[test]
fn what_is_read_ahead_meets_the_rules_and_the_callers_room() {
    let bench = Bench::new(PEER);
    let (socket, waiting) = bench.receiver();
    assert_eq!((waiting.len(), bench.bits(socket) & POLLIN), (AHEAD, 0));
    assert!(waiting.iter().all(|it| (it.op, it.args[WAITS]) == (Op::Receive as u16, 1)));
    // Two messages of 20 bytes, each with a TTL and padded to 24.
    let ttl = [20, u64::from(IP_TTL) << 32, 64];
    bench.arrive(&waiting[0], OTHER, &[], b"refused");
    bench.arrive(&waiting[1], PEER, [ttl, ttl].as_bytes(), b"allowed");
    for (room, kept, flags) in [(48, 48, 0), (44, 44, 0), (43, 24, MSG_CTRUNC), (0, 0, MSG_CTRUNC)]
    {
        assert_eq!(
            bench.at_hand(socket, MSG_PEEK, room),
            Ok(Some((kept, flags, b"allowed".into())))
        );
    }
    assert_eq!(bench.bits(socket) & POLLIN, POLLIN);
    assert!(bench.at_hand(socket, 0, 0).unwrap().is_some());
    assert_eq!((bench.bits(socket) & POLLIN, bench.at_hand(socket, 0, 0)), (0, Ok(None)));
}

#[test]
fn datagrams_keep_their_order_and_false_wake_ups_ask_for_none() {
    let mut random = fastrand::Rng::with_seed(12);
    let bench = Bench::new(PEER);
    let (socket, waiting) = bench.receiver();
    let mut waiting = std::collections::VecDeque::from(waiting);
    let (mut arrived, mut taken, mut asked) = (0u32, 0u32, AHEAD as u32);
    for _ in 0..200 {
        for request in waiting.drain(..random.usize(..40).min(waiting.len())) {
            bench.arrive(&request, PEER, &[], arrived.as_bytes());
            arrived += 1;
        }
        for _ in 0..random.usize(..40) {
            let expected = (taken < arrived).then(|| (0, 0, taken.as_bytes().into()));
            assert_eq!(bench.at_hand(socket, 0, 0), Ok(expected));
            taken += u32::from(taken < arrived);
        }
        let new = bench.link.comm.take();
        asked += new.len() as u32;
        waiting.extend(new);
        assert!((AHEAD / 2..=AHEAD).contains(&((asked - taken) as usize)));
        assert_eq!(bench.bits(socket) & POLLIN != 0, taken < arrived);
    }
    assert!(taken > 2000);
}
