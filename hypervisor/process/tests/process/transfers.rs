//! Reads and writes of local files are whole, in whatever pieces the kernel makes them.

use crate::*;

/// More than a lane holds.
const LONG: u64 = 200_000;

fn status(file_type: u32, size: u64) -> [u64; 18] {
    let mut status = [0; 18];
    (status[3], status[6]) = (u64::from(file_type) | 0o644, size);
    status
}

/// A file that the kernel reads or writes `piece` bytes at a time.
struct File {
    status: [u64; 18],
    bytes: Vec<u8>,
    piece: usize,
    position: usize,
}

impl File {
    fn new(file_type: u32, length: u64, piece: usize) -> Self {
        let bytes = (0..length).map(|at| (at % 101) as u8).collect();
        Self { status: status(file_type, length), bytes, piece, position: 0 }
    }

    /// Serves a call on standard input to its end.
    fn serve(&mut self, thread: &Thread, number: u32, args: &[u64]) -> i64 {
        let mut outcome = thread.begin(number, &[&[0], args].concat());
        while let Asks(Request { number, args: [_, pointer, length, offset, ..], .. }) = outcome {
            let start = if number == __NR_pread64 || number == __NR_pwrite64 {
                offset as usize
            } else {
                self.position
            };
            let count = self.piece.min(length as usize).min(self.bytes.len() - start);
            let part = &mut self.bytes[start..][..count];
            if number == __NR_fstat {
                thread.show(pointer, &self.status);
            } else if number == __NR_read || number == __NR_pread64 {
                thread.show(pointer, part);
            } else {
                (pointer..).zip(part).for_each(|(at, byte)| *byte = thread.shown(at));
            }
            self.position = start + count;
            outcome = thread.answer(count as i64);
        }
        let Outcome::Returns(result) = outcome else { panic!("the thread is gone") };
        result
    }
}

#[test]
fn a_file_is_read_whole_up_to_its_end() {
    for piece in [777, usize::MAX] {
        let machine = machine();
        let thread = machine.plain();
        let mut file = File::new(S_IFREG, LONG + 1000, piece);
        assert_eq!(file.serve(&thread, __NR_read, &[BUFFER, LONG]), LONG as i64);
        assert!(
            thread.load(BUFFER, LONG as usize + 1) == [&file.bytes[..LONG as usize], &[0]].concat()
        );
        assert_eq!([0; 2].map(|_| file.serve(&thread, __NR_read, &[BUFFER, LONG])), [1000, 0]);
        let vector = thread.put(DATA, &[BUFFER, 1000, BUFFER + 1000, 1000]);
        assert_eq!(file.serve(&thread, __NR_preadv, &[vector, 2, 5]), 2000);
        assert_eq!(thread.load(BUFFER, 2000), file.bytes[5..2005]);
    }
}

#[test]
fn a_file_is_written_whole_while_it_has_room() {
    for piece in [777, usize::MAX] {
        let machine = machine();
        let thread = machine.plain();
        let mut file = File::new(S_IFREG, LONG + 1000, piece);
        let bytes: Vec<_> = (0..LONG).map(|at| (at % 103) as u8).collect();
        let args = [thread.put(BUFFER, &bytes[..]), LONG, 5];
        assert_eq!(file.serve(&thread, __NR_pwrite64, &args), LONG as i64);
        assert!(file.bytes[5..][..bytes.len()] == bytes);
        assert_eq!(file.serve(&thread, __NR_write, &args), 995);
    }
}

#[test]
fn what_might_block_is_read_once() {
    for (file_type, size, piece, read, written) in [
        (S_IFIFO, 0, 777, 777, 777),
        (S_IFCHR, 0, 777, 777, 777),
        (S_IFCHR, 0, usize::MAX, LONG as i64, LONG as i64),
        (S_IFREG, 0, 777, 777, 777),
    ] {
        let machine = machine();
        let thread = machine.plain();
        let mut file =
            File { status: status(file_type, size), ..File::new(file_type, 2 * LONG, piece) };
        let counts =
            [__NR_read, __NR_write].map(|number| file.serve(&thread, number, &[BUFFER, LONG]));
        assert_eq!(counts, [read, written]);
    }
}

#[test]
fn a_file_does_not_become_a_pipe_and_no_signal_cuts_its_transfer_short() {
    let machine = machine();
    let thread = machine.plain();
    for file_type in [S_IFIFO, S_IFREG, S_IFIFO] {
        thread.show(local(&thread, __NR_fstat, &[0, DATA]).args[1], &status(file_type, 9));
        thread.answer(0);
    }
    for number in [__NR_read, __NR_write] {
        local(&thread, number, &[0, BUFFER, 9]);
        assert_eq!(thread.answer(1).asks(Op::Call).args[2], 8);
        assert_eq!(thread.answer(8), Returns(9));
        assert_eq!(thread.call(number, &[0, BUFFER, 9], &[2, failure(EIO)]), 2);
    }
}

#[test]
fn a_signal_can_interrupt_each_piece_for_a_device() {
    let machine = machine();
    let thread = machine.plain();
    thread.show(local(&thread, __NR_fstat, &[0, DATA]).args[1], &status(S_IFCHR, 0));
    thread.answer(0);
    // Neither of these says anything new of the descriptor.
    thread.call(__NR_fstat, &[0, DATA], &[failure(EIO)]);
    thread.call(__NR_fstatfs, &[0, DATA], &[0]);
    for number in [__NR_read, __NR_write] {
        let first = local(&thread, number, &[0, BUFFER, LONG]).args[2] as i64;
        thread.answer(first).asks(Op::InterruptibleCall);
        assert_eq!(thread.answer(failure(EINTR)), Returns(first));
    }
}

#[test]
fn a_bad_address_ends_a_transfer_and_loses_no_byte() {
    let machine = machine();
    let thread = machine.plain();
    let (end, mut file) = (DATA + DATA_SIZE, File::new(S_IFREG, 1000, usize::MAX));
    assert_eq!((file.serve(&thread, __NR_read, &[end - 10, 100]), file.position), (10, 10));
    let vector = thread.put(DATA, &[BUFFER, 5, CODE, 5, BUFFER, 5]);
    assert_eq!((file.serve(&thread, __NR_readv, &[vector, 3]), file.position), (5, 15));
    assert_eq!((file.serve(&thread, __NR_write, &[end - 10, 100]), file.position), (10, 25));
    assert_eq!(local(&thread, __NR_pread64, &[0, end, 9, 4]).args, [0, 0, 1, 4, 0, 0]);
    assert_eq!(thread.answer(1), Returns(failure(EIO)));

    let (thread, mut pipe) = (machine.plain(), File::new(S_IFIFO, 1000, usize::MAX));
    assert_eq!(pipe.serve(&thread, __NR_write, &[end - 10, 100]), failure(EFAULT));
}
