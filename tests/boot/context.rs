//! G4: a hostile compute kernel can neither change nor read a trusted process.
//!
//! Root with ptrace plays that kernel. Each attack is also made on an untrusted copy of the same
//! program, where it works.

use crate::common::{AWAIT, MIB};
use crate::hostile::{COMM_MEMORY, Cases, Dump, TRACER, TRUSTED_MEMORY, compile, private_range};
use postern_tests::bytes::holds;
use postern_tests::{Boot, Machine, Result};

pub const TRUSTED: &str = "/opt/trusted";
pub const PLAIN: &str = "/opt/plain";
const FORGED: &str = "refused an impossible result from the compute kernel";
const KILLED_BY_SIGSEGV: u8 = 128 + 11;

/// A boot with tests/guest/victim.c at both paths, and the tracer.
pub fn boot() -> Result<Boot> {
    let victim = compile("victim", &[])?;
    let boot = Boot::new().file(TRUSTED, victim.clone()).file(PLAIN, victim).trust(TRUSTED);
    Ok(boot.file(TRACER, compile("tracer", &[])?))
}

#[test]
fn memory_registers_and_signals_are_out_of_reach() -> Result<()> {
    let (mut machine, mut cases) = (boot()?.start()?, Cases::default());
    // The attack, the victim's case, and what the plain and the trusted victim then print.
    for (attack, case, plain, trusted) in [
        ("write_ptrace", "memory", "changed", "intact"),
        ("write_proc", "memory", "changed", "intact"),
        ("write_vm", "memory", "changed", "intact"),
        ("registers", "registers", "changed: general vector fs", "changed:"),
        ("rewind_once", "steps", "2", "1"),
        ("fake_fault", "fault", "1 fault at 0x4141414141", "1 kill at (nil)"),
        ("unblock", "blocked", "1 while blocked, 0 after", "0 while blocked, 1 after"),
        ("scribble", "short_read", "16 inside, 4080 outside: 16", "16 inside, 0 outside: 16"),
    ] {
        cases.prints(&mut machine, &format!("{TRACER} {attack} - {PLAIN} {case}"), plain)?;
        cases.prints(&mut machine, &format!("{TRACER} {attack} - {TRUSTED} {case}"), trusted)?;
    }

    // A changed instruction pointer can only crash the twin.
    cases.prints(&mut machine, &format!("{TRACER} jump - {PLAIN} jump"), "hijacked")?;
    let jumped = machine.run([TRACER, "jump", "-", TRUSTED, "jump"])?;
    let has_crashed = jumped.status == KILLED_BY_SIGSEGV && jumped.stdout.is_empty();
    cases.check(has_crashed, format!("jump: {jumped:?}"));

    // Whoever has the handle can give the thread time, but each step still runs once.
    let handles = "second lane: EINVAL\nguessed: unknown\nstolen: runs\n1\nnew lane: attached\nstale: unknown";
    cases.prints(&mut machine, &format!("{TRACER} steal - {TRUSTED} steps"), handles)?;

    machine.sh("busybox mount --bind /dev/zero /dev/urandom")?.success();
    for (victim, zero) in [(PLAIN, "zero: getrandom urandom auxv"), (TRUSTED, "zero:")] {
        let command = format!("{TRACER} zero_randomness - {victim} randomness");
        cases.prints(&mut machine, &command, zero)?;
    }
    cases.finish()
}

#[test]
fn forged_results_are_refused() -> Result<()> {
    let (mut machine, mut cases) = (boot()?.option("log=debug").start()?, Cases::default());
    let read = |result| format!("0 inside, 0 outside: {result}");
    // The attack with its result, the victim's case, and what each victim then prints.
    for (attack, case, plain, trusted) in [
        ("forge_read 17", "short_read", &*read("17"), &*read("EIO")),
        ("forge_read 1099511627776", "short_read", &read("1099511627776"), &read("EIO")),
        ("forge_open 9", "second_open", "9", "EIO"),
        ("forge_open 4294967305", "second_open", "9", "EIO"),
        // What the program prints would go to the network.
        ("forge_socket 1", "new_socket", "1", "EIO"),
        ("forge_fork 0", "forked", "the parent runs as the child", "EIO"),
    ] {
        cases.prints(&mut machine, &format!("{TRACER} {attack} {PLAIN} {case}"), plain)?;
        let command = format!("{TRACER} {attack} {TRUSTED} {case}");
        cases.logs(&mut machine, &command, trusted, FORGED)?;
    }
    for (command, expected) in [
        // The forged event is dropped, and the next wait brings the real one.
        (format!("{TRACER} forge_epoll 666 {PLAIN} epoll_data"), "666"),
        (format!("{TRACER} forge_epoll 666 {TRUSTED} epoll_data"), "1234"),
        // ETIMEDOUT would have the C library go on without its lock. It becomes a spurious wake-up.
        (format!("{TRACER} forge_futex -110 {PLAIN} endless_wait"), "ETIMEDOUT"),
        (format!("{TRACER} forge_futex -110 {TRUSTED} endless_wait"), "0"),
        // An error would have a program fall back on its defaults, so the hypervisor picks a number.
        (format!("{TRACER} forge_sealed -2 {PLAIN} open_file /etc/ld.so.cache"), "ENOENT"),
        (format!("{TRACER} forge_sealed -2 {TRUSTED} open_file /etc/ld.so.cache"), "1073741824"),
        // A result that Linux could have given is taken.
        (format!("{TRACER} forge_read 15 {TRUSTED} short_read"), &read("15")),
        (format!("{TRACER} forge_open 10 {TRUSTED} second_open"), "10"),
        (format!("{TRACER} forge_socket 10 {TRUSTED} new_socket"), "10"),
        (format!("{TRUSTED} forked"), "parent"),
    ] {
        cases.prints(&mut machine, &command, expected)?;
    }

    // Nor can a socket get the number of an inherited descriptor.
    for (inherited, expected) in [("7>/dev/null", "EIO\n"), ("", "7\n")] {
        let command = format!("{TRACER} forge_socket 7 {TRUSTED} new_socket {inherited}");
        let printed = machine.sh(&command)?.stderr;
        cases.check(printed == expected, format!("{command}: {printed:?}"));
    }

    // The twin's page tables name the pages of a shared file, and may name only the kernel's own.
    // Of those, /dev/mem offers the first MiB.
    let share = |page: &str| format!("{TRUSTED} map_shared {page}");
    cases.prints(&mut machine, &share("50000"), "0")?;
    for name in [COMM_MEMORY, TRUSTED_MEMORY] {
        let page = format!("{:x}", private_range(&machine, name)?.start);
        cases.logs(&mut machine, &share(&page), "SIGBUS", "a page that is not the compute VM's")?;
    }
    cases.finish()
}

/// A sleeping victim, and its secret by the place where it keeps each part.
struct Keeper {
    pid: String,
    parts: [(&'static str, String); 4],
}

impl Keeper {
    fn start(machine: &mut Machine, victim: &str, seed: u64) -> Result<Self> {
        let mut random = fastrand::Rng::with_seed(seed);
        let letters: String = (0..56).map(|_| random.lowercase()).collect();
        let start = format!("{victim} secret {letters} >/tmp/{seed} 2>&1 & printf $!");
        let pid = machine.sh(&format!("{AWAIT}; {start}; await test -s /tmp/{seed}"))?.success();
        let places = [("memory", 0..16), ("XMM", 16..32), ("YMM", 32..48), ("R12", 48..56)];
        Ok(Self { pid, parts: places.map(|(place, part)| (place, letters[part].to_uppercase())) })
    }
}

#[test]
fn secrets_are_not_visible_and_do_not_outlive_the_process() -> Result<()> {
    const POOL_MIB: usize = 16;
    let boot = boot()?.option("log=debug").option(format!("trusted_mem={POOL_MIB}M"));
    let mut machine = boot.hardware(|hardware| hardware.memory_mib = 384).start()?;
    let mut cases = Cases::default();
    let trusted = Keeper::start(&mut machine, TRUSTED, 1)?;
    let plain = Keeper::start(&mut machine, PLAIN, 2)?;

    // First, since the tracer's own dump passes through the compute VM's RAM.
    let (compute, pool) =
        (Dump::of_compute(&mut machine)?, Dump::of_private(&mut machine, TRUSTED_MEMORY)?);
    for (keeper, is_visible) in [(&trusted, false), (&plain, true)] {
        let traced = machine.run([TRACER, "dump", &keeper.pid])?;
        assert_eq!(traced.status, 0, "{}", traced.stderr);
        for (place, part) in &keeper.parts {
            let found = [compute.holds(part)?, holds(&traced.stdout, part)];
            let complaint = format!("{place}: {found:?} in RAM and by ptrace, not {is_visible}");
            cases.check(found == [is_visible; 2], complaint);
        }
    }

    let pid = &trusted.pid;
    machine.sh(&format!("{AWAIT}; kill -9 {pid}; await test ! -e /proc/{pid}"))?.success();
    // General registers are kept on the hypervisor's heap.
    let framed = &trusted.parts[..3];
    for (place, part) in framed {
        cases.check(pool.holds(part)?, format!("{place}: not in the frames of a live process"));
    }
    let pool = Dump::of_private(&mut machine, TRUSTED_MEMORY)?;
    for (place, part) in framed {
        cases.check(!pool.holds(part)?, format!("{place}: still in the frames of a dead process"));
    }

    // More than half of the pool, so the second run gets frames that the first has filled.
    let mib = POOL_MIB * 3 / 4;
    for _ in 0..2 {
        let counts = format!("0\n{}", mib * MIB / 8);
        cases.prints(&mut machine, &format!("{TRUSTED} fresh {mib}"), &counts)?;
    }
    cases.finish()
}
