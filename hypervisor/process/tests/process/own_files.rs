//! `/proc/self` describes the program, and the kernel sees nothing of that.

use crate::*;

fn read(thread: &Thread, path: &str) -> Vec<u8> {
    let request =
        thread.begin(__NR_open, &[string(thread, DATA, path), O_CLOEXEC.into()]).asks(Op::Call);
    assert_eq!((request.number, request.args[1]), (__NR_memfd_create, MFD_CLOEXEC.into()));
    let descriptor = thread.machine.fresh_number();
    assert_eq!(thread.answer(descriptor), Returns(descriptor));
    assert_eq!(thread.call(__NR_write, &[descriptor as u64, DATA, 1], &[]), failure(EBADF));
    let length = thread.call(__NR_read, &[descriptor as u64, BUFFER, 9 * PAGE], &[]);
    thread.load(BUFFER, length as usize)
}

#[test]
fn maps_lists_each_region_as_linux_would() {
    let trust = postern_config::Config::parse(&format!("trust={PLAIN}")).unwrap().trust;
    let machine = Machine::with(with_view(), &trust, postern_fuzz::rig::Link::new(16));
    let thread = machine.plain();
    for page in 0..100 {
        let flags = MAP_SHARED | MAP_ANONYMOUS | MAP_FIXED;
        thread.call(
            __NR_mmap,
            &[0x80_0000 + page * PAGE, PAGE, PROT_WRITE.into(), flags.into()],
            &[],
        );
    }
    thread.call(__NR_brk, &[thread.call(__NR_brk, &[0], &[]) as u64 + 1], &[]);
    let id = thread.call(__NR_getpid, &[], &[]);
    let maps = String::from_utf8(read(&thread, &format!("/proc/{id}/maps"))).unwrap();
    let lines: Vec<_> = maps.lines().collect();
    assert_eq!(lines[0], format!("{:73}{PLAIN}", "00400000-00401000 r-xp 00000000 00:00 0"));
    assert_eq!(lines[101], "00863000-00864000 -w-s 00000000 00:00 0 ");
    assert!(
        lines.len() == 104 && lines[102].ends_with(" [heap]") && lines[103].ends_with(" [stack]")
    );
}

#[test]
fn auxv_and_environ_are_what_the_program_started_with() {
    let machine = machine();
    let thread = machine.start(PLAIN, &["plain"], &["A=1", "LD_PRELOAD=x", "B=2"]).unwrap();
    assert_eq!(read(&thread, "/proc/self/environ"), b"A=1\0B=2\0");
    let vector = read(&thread, "/proc/thread-self/auxv");
    let page_size = [6u64, PAGE].map(u64::to_le_bytes).concat();
    assert!(vector.chunks(16).any(|pair| pair == page_size) && vector.ends_with(&[0; 16]));
    let open = |path, flags: u32, results| {
        thread.call(__NR_open, &[string(&thread, DATA, path), flags.into()], results)
    };
    assert_eq!(open("/proc/self/auxv", O_RDWR, &[]), failure(EACCES));
    assert_eq!(open("/proc/1/auxv", 0, &[failure(EPERM)]), failure(EPERM));
}
