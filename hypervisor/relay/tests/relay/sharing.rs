//! A socket that two programs hold, while the compute kernel holds up their calls (G5).
//!
//! The bench's program may reach [`PEER`] alone. The other may reach anything.

use crate::*;
use linux_raw_sys::general::POLLOUT;
use linux_raw_sys::net::MSG_MORE;
use postern_base::errno::*;
use postern_fuzz::rig::failure;

const STRANGER: &str = "192.0.2.1:4000";
const PENDING: i64 = -(EINPROGRESS.0 as i64);

impl Bench {
    fn held_by_other(&self, call: Call) -> Entry {
        self.link.relay().save(&trust("any:any,listen:any"), call).unwrap()
    }

    /// The compute kernel lets a saved call go. Returns what the comm VM gets.
    fn let_go(&self, saved: &Entry) -> Option<Entry> {
        self.link.compute.submit(saved).unwrap();
        self.link.comm.take().pop()
    }

    fn other_calls(&self, call: Call, result: i64) {
        let request = self.let_go(&self.held_by_other(call)).unwrap();
        self.link.comm.submit(&Entry { op: Op::Done as u16, result, ..request }).unwrap();
    }

    fn other_connects(&self, socket: SocketId, peer: &str, result: i64) {
        self.other_calls(self.with_input(Op::Connect, socket, &address(peer)), result);
    }

    fn inherits(&self, socket: SocketId) -> bool {
        self.link.relay().suits(socket, &self.trust.policy)
    }

    /// Whether the stream takes the program's bytes, in either way.
    fn may_use(&self, socket: SocketId) -> bool {
        let urgent = self.save(self.with_input(Op::Send, socket, &envelope(&[], &[], b"!")));
        assert_eq!(self.write(socket, b"secret"), urgent.map(drop));
        urgent.is_ok()
    }
}

#[test]
fn a_held_datagram_goes_where_it_was_checked_for() {
    let bench = Bench::new(PEER);
    let socket = bench.socket(Kind::Udp);
    let send = || bench.save(bench.with_input(Op::Send, socket, &envelope(&[], &[], b"secret")));
    assert_eq!(send().err(), Some(EDESTADDRREQ));
    bench.other_connects(socket, PEER, 0);
    let held = send().unwrap();
    bench.other_connects(socket, STRANGER, 0);
    let request = bench.let_go(&held).unwrap();
    assert_eq!(bench.link.input(&request), Ok(envelope(&address(PEER), &[], b"secret")));
    assert_eq!(send().err(), Some(EACCES));
}

#[test]
fn a_held_send_on_a_stream_without_a_peer_has_no_bytes() {
    let bench = Bench::new(PEER);
    let (unconnected, (connected, _)) = (bench.socket(Kind::Tcp), bench.stream());
    let held = [unconnected, connected]
        .map(|it| bench.save(bench.with_input(Op::Send, it, &envelope(&[], &[], b"secret"))));
    bench.other_connects(unconnected, STRANGER, 0);
    let sent = held.map(|held| bench.link.input(&bench.let_go(&held.unwrap()).unwrap()).unwrap());
    assert_eq!(sent, [envelope(&[], &[], &[]), envelope(&[], &[], b"secret")]);
}

#[test]
fn a_connecting_socket_that_is_redirected_is_dead_to_its_heir() {
    for second in [PEER, STRANGER] {
        let bench = Bench::new(PEER);
        let socket = bench.socket(Kind::Tcp);
        bench.other_connects(socket, PEER, PENDING);
        assert!(bench.inherits(socket));
        bench.other_connects(socket, PEER, failure(ECONNRESET));
        bench.other_connects(socket, second, PENDING);
        bench.report(socket, POLLOUT);
        assert_eq!(bench.may_use(socket), second == PEER);
    }
}

#[test]
fn so_is_a_listener_and_a_socket_that_its_heir_connects() {
    for peer in [PEER, STRANGER] {
        let bench = Bench::new("10.0.0.1:80,listen:any");
        let (listener, own) = (bench.socket(Kind::Tcp), bench.socket(Kind::Tcp));
        bench.other_calls(Call::new(Op::Listen, listener), 0);
        assert!(bench.inherits(listener));
        assert!(bench.link.relay().suits(own, &postern_config::Policy::unrestricted()));
        for socket in [listener, own] {
            bench.other_connects(socket, peer, 0);
            assert_eq!(bench.may_use(socket), peer == PEER);
        }
    }
}

#[test]
fn a_second_connect_does_not_rename_the_peer_of_the_first() {
    for (first, second) in [(PEER, STRANGER), (STRANGER, PEER)] {
        let bench = Bench::new(PEER);
        let socket = bench.socket(Kind::Tcp);
        bench.other_connects(socket, first, PENDING);
        bench.other_connects(socket, second, 0);
        assert_eq!(bench.inherits(socket), first == PEER);
    }
}

#[test]
fn a_connect_that_is_held_or_in_flight_cannot_move_a_stream() {
    let bench = Bench::new(PEER);
    let socket = bench.socket(Kind::Tcp);
    bench.other_connects(socket, PEER, PENDING);
    assert!(bench.inherits(socket));
    let [early, late] =
        [(); 2].map(|()| bench.held_by_other(bench.with_input(Op::Connect, socket, &[0, 0])));
    let in_flight = bench.let_go(&early).unwrap();
    bench.report(socket, POLLOUT);
    assert!(!bench.may_use(socket));
    bench.link.answer(&in_flight, failure(EINVAL));
    bench.link.comm.take();
    assert_eq!((bench.let_go(&late), bench.finish(&late)), (None, Some(Err(EISCONN))));
    assert!(bench.may_use(socket));
}

#[test]
fn accepting_needs_the_callers_own_rule() {
    for (rules, expected) in [("listen:80", Ok(())), ("listen:81", Err(EACCES))] {
        let bench = Bench::new(rules);
        let socket = bench.socket(Kind::Tcp);
        let accept = || bench.save(Call::new(Op::Accept, socket)).map(drop);
        assert_eq!(accept(), Err(EINVAL));
        bench.other_calls(bench.with_input(Op::Bind, socket, &address("0.0.0.0:80")), 0);
        bench.other_calls(Call::new(Op::Listen, socket), 0);
        assert_eq!(accept(), expected);
    }
}

#[test]
fn nobody_can_start_a_datagram_for_another_program_to_finish() {
    const UDP_CORK: [i32; 3] = [17, 1, 0];
    let bench = Bench::new(PEER);
    let corks: [&dyn Fn(SocketId) -> Call; 2] =
        [&|it| Call { args: [MSG_MORE as i32, 0, 0], ..bench.datagram(it, STRANGER) }, &|it| {
            Call { args: UDP_CORK, ..Call::new(Op::SetOption, it) }
        }];
    for cork in corks {
        let (corked, shared) = (bench.socket(Kind::Udp), bench.socket(Kind::Udp));
        bench.other_calls(cork(corked), 0);
        let held = bench.held_by_other(cork(shared));
        assert_eq!([corked, shared].map(|it| bench.inherits(it)), [false, true]);
        assert!(!bench.link.relay().suits(corked, &postern_config::Policy::unrestricted()));
        assert_eq!((bench.let_go(&held), bench.finish(&held)), (None, Some(Err(EACCES))));
        bench.other_calls(bench.datagram(shared, STRANGER), 0);
    }
}
