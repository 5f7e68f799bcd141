//! Questions about interfaces: the comm VM answers for all, and never sees the name (G3).

use crate::remote::exchange;
use crate::*;
use linux_raw_sys::ioctl::*;
use postern_abi::ring;

fn interface(name: &str, value: u8) -> Vec<u8> {
    let mut bytes = vec![0; 40];
    bytes[..name.len()].copy_from_slice(name.as_bytes());
    bytes[16] = value;
    bytes
}

/// Returns the result, and the request that the comm VM got.
fn ask(thread: &Thread, request: u32) -> (i64, u32) {
    let all = [interface("lo", 1), interface("sixteen letters!", 2), interface("eth0", 3)].concat();
    let (_, call) =
        exchange(thread, thread.begin(__NR_ioctl, &[0, request.into(), DATA]), (&[], 0), 5);
    let (entry, close) = exchange(thread, call, (&all, all.len() as i64), 0);
    assert_eq!(
        (entry.op, entry.input.length, &entry.args[1..]),
        (ring::Op::Interfaces as u16, 0, &[0; 5][..])
    );
    assert_eq!(close.asks(Op::Call).number, __NR_close);
    let Returns(result) = thread.answer(0) else { panic!("the call goes on") };
    (result, entry.args[0] as u32)
}

#[test]
fn the_hypervisor_picks_the_interface_by_name_or_index() {
    let machine = machine();
    let thread = machine.plain();
    for (request, given, result, asked) in [
        (SIOCGIFMTU, interface("eth0\0rest", 0), 0, SIOCGIFMTU),
        (SIOCGIFNAME, interface("", 3), 0, SIOCGIFINDEX),
        (SIOCGIFNAME, interface("", 2), failure(ENODEV), SIOCGIFINDEX),
        (SIOCGIFTXQLEN, interface("eth", 0), failure(ENODEV), SIOCGIFTXQLEN),
        (SIOCGIFNETMASK, interface("eth1", 0), failure(EADDRNOTAVAIL), SIOCGIFNETMASK),
    ] {
        thread.put(DATA, &given[..]);
        assert_eq!(ask(&thread, request), (result, asked));
        assert_eq!(thread.load(DATA, 40), if result == 0 { interface("eth0", 3) } else { given });
    }
    assert_eq!(thread.call(__NR_ioctl, &[0, SIOCSIFMTU.into(), DATA], &[]), failure(ENOTTY));
}

#[test]
fn the_list_stays_within_its_room() {
    let machine = machine();
    let thread = machine.plain();
    for (room, list, used, written) in
        [(79, BUFFER, 40, 1), (400, BUFFER, 80, 2), (0, 0, 80u32, 0), (u64::MAX, BUFFER, 0, 0)]
    {
        thread.put(BUFFER, &[0u8; 120]);
        thread.put(DATA, &[room, list]);
        assert_eq!((ask(&thread, SIOCGIFCONF), thread.get(DATA)), ((0, SIOCGIFADDR), used));
        let names = [0, 40, 80].map(|at| thread.get::<u8>(BUFFER + at));
        assert_eq!(names.iter().filter(|it| **it != 0).count(), written);
    }
}
