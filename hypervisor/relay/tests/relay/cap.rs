//! `send:SIZE`: each way of showing the comm VM something is charged.

use crate::dns::{A, query};
use crate::lookups::framed;
use crate::wakeups::{SOCKET, relay, with_socket};
use crate::*;
use linux_raw_sys::general::{__NR_connect, __NR_write, POLLOUT, SIGCHLD};
use linux_raw_sys::net::{IP_TOS, SO_PRIORITY, SOL_IP, SOL_SOCKET};
use postern_base::errno::*;
use postern_fuzz::rig::bundle::{DATA, PLAIN};
use postern_fuzz::rig::{Machine, failure};
use zerocopy::IntoBytes;

#[test]
fn each_call_has_its_price_and_fails_unseen_past_the_cap() {
    let mut bench = Bench::new("10.0.0.1:80,a.test:80,listen:any,send:1M");
    let (udp, tcp, (stream, _)) =
        (bench.socket(Kind::Udp), bench.socket(Kind::Tcp), bench.stream());
    let (by_udp, by_tcp) = (bench.resolver(Kind::Udp), bench.resolver(Kind::Tcp));
    let save = |bench: &Bench, call| bench.save(call).map(drop);
    let tos = [20, 0, SOL_IP, IP_TOS, 0];
    let option = [SOL_SOCKET as i32, SO_PRIORITY as i32, 0];
    type Attempt<'a> = &'a dyn Fn(&Bench) -> Result<()>;
    let attempts: [(u64, Attempt); 11] = [
        (5, &|it| it.write(stream, b"hello")),
        (64 + 16 + 5, &|it| save(it, it.datagram(udp, PEER))),
        (64 + 16 + 20, &|it| {
            save(it, it.with_input(Op::Send, udp, &envelope(&address(PEER), tos.as_bytes(), &[])))
        }),
        (64 + 16, &|it| save(it, it.with_input(Op::Connect, tcp, &address(PEER)))),
        (64, &|it| save(it, Call::new(Op::Accept, tcp))),
        (64 + 6, &|it| it.ask(by_udp, &query(1, "a.test", A)).map(drop)),
        (64 + 6, &|it| it.write(by_tcp, &framed(&query(1, "a.test", A)))),
        (16 + 16, &|it| save(it, it.with_input(Op::Bind, udp, &address(PEER)))),
        (16 + 512, &|it| {
            save(it, Call { args: option, ..it.with_input(Op::SetOption, udp, &[1; 512]) })
        }),
        (16, &|it| save(it, it.with_output(Op::GetOption, udp, 4))),
        (16, &|it| save(it, Call::new(Op::Socket, udp))),
    ];
    for (index, (price, attempt)) in attempts.into_iter().enumerate() {
        let before = bench.link.relay().charged(&bench.trust);
        let rules =
            |left| trust(&format!("10.0.0.1:80,a.test:80,listen:any,send:{}", before + left));
        bench.trust = rules(price - 1);
        assert_eq!((attempt(&bench), bench.link.comm.take()), (Err(EACCES), vec![]), "{index}");
        bench.trust = rules(price);
        assert_eq!(attempt(&bench), Ok(()), "{index}");
        assert_eq!(bench.link.relay().allowance(&bench.trust), 0, "{index}");
        bench.link.comm.take();
    }
}

#[test]
fn a_refusal_is_free_and_each_program_has_its_own_account() {
    let mut bench = Bench::new("10.0.0.1:80,send:200");
    let (socket, (stream, read)) = (bench.socket(Kind::Udp), bench.stream());
    assert_eq!(bench.save(bench.datagram(socket, "10.0.0.2:80")).err(), Some(EACCES));
    assert_eq!(bench.link.relay().charged(&bench.trust), 16 + 16 + 80);
    assert_eq!((bench.write(stream, &[0; 88]), bench.write(stream, b"x")), (Ok(()), Err(EACCES)));
    // A stream still receives.
    bench.link.output(&read, b"reply").unwrap();
    bench.link.answer(&read, 5);
    assert_eq!(bench.read(stream, 9), Ok(b"reply".into()));
    bench.trust.path = "/bin/b".into();
    assert_eq!(bench.write(stream, b"x"), Ok(()));
}

#[test]
fn a_cap_cuts_a_write_short_and_binds_a_child() {
    let machine = Machine::new(&format!("trust={PLAIN}@{PEER},send:100"));
    let thread = with_socket(&machine, 1);
    relay(&thread, thread.begin(__NR_connect, &[SOCKET, DATA, 16]), 0, POLLOUT);
    let child = thread.spawn(SIGCHLD);
    assert_eq!(thread.call(__NR_write, &[SOCKET, DATA, 9], &[]), 100 - 16 - 80);
    assert_eq!(child.call(__NR_write, &[SOCKET, DATA, 1], &[]), failure(EACCES));
}
