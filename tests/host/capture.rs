use fastrand::Rng;
use postern_tests::{Capture, Result};

const TEXT: &[u8] = b"a text that TCP may cut anywhere";

#[derive(Clone, Copy)]
struct Stream {
    is_ipv6: bool,
    port: u8,
    start: u32,
}

impl Stream {
    fn syn(self) -> Vec<u8> {
        self.frame(self.start, 0x02, b"")
    }

    fn data(self, from: usize, to: usize) -> Vec<u8> {
        self.frame(self.start.wrapping_add(1 + from as u32), 0x10, &TEXT[from..to])
    }

    fn frame(self, sequence: u32, flags: u8, data: &[u8]) -> Vec<u8> {
        let ports = [0, self.port, 0, 80];
        let tcp = [&ports[..], &sequence.to_be_bytes(), &[0; 4], &[0x50, flags], &[0; 6], data];
        let length = 20 + data.len() as u8;
        let ip = if self.is_ipv6 {
            [&[0x86, 0xdd, 0x60, 0, 0, 0, 0, length, 6, 64][..], &[1; 32]].concat()
        } else {
            [&[8, 0, 0x45, 0, 0, 20 + length, 0, 0, 0, 0, 64, 6, 0, 0][..], &[1; 8]].concat()
        };
        let mut frame = [vec![0; 12], ip, tcp.concat()].concat();
        frame.resize(frame.len().max(60), 0);
        frame
    }
}

fn file(frames: &[Vec<u8>]) -> Vec<u8> {
    let mut file = [&[0xd4, 0xc3, 0xb2, 0xa1][..], &[0; 20]].concat();
    for frame in frames {
        let length = (frame.len() as u32).to_le_bytes();
        file.extend([&[0; 8][..], &length, &length, frame].concat());
    }
    file
}

fn holds_text(frames: &[Vec<u8>]) -> Result<bool> {
    Ok(Capture::parse(&file(frames))?.holds(TEXT))
}

#[test]
fn a_text_is_found_however_its_stream_was_cut() -> Result<()> {
    let mut random = Rng::with_seed(1);
    for _ in 0..2000 {
        // Half of them wrap around.
        let start = if random.bool() { random.u32(..) } else { u32::MAX - random.u32(..20) };
        let stream = Stream { is_ipv6: random.bool(), port: 1, start };
        let other = Stream { port: 2, ..stream };
        let (mut frames, mut sent) = (Vec::new(), 0);
        while sent < TEXT.len() {
            let from = sent.saturating_sub(random.usize(..3));
            sent = TEXT.len().min(sent + random.usize(1..9));
            frames.extend([stream.data(from, sent), other.data(0, 5)]);
        }
        random.shuffle(&mut frames);
        frames.splice(..0, [stream.syn(), other.syn()]);
        assert!(holds_text(&frames)?);

        let file = file(&frames);
        let cut = random.usize(..file.len());
        assert_eq!(Capture::parse(&file[..cut]).is_ok(), cut >= 24);
    }
    Ok(())
}

#[test]
fn only_one_unbroken_stream_is_joined() -> Result<()> {
    let stream = Stream { is_ipv6: false, port: 1, start: 100 };
    let (other, later) = (Stream { port: 2, ..stream }, Stream { start: 5000, ..stream });
    let (head, tail) = (|it: Stream| it.data(0, 9), |it: Stream| it.data(9, TEXT.len()));
    assert!(holds_text(&[stream.syn(), head(stream), tail(stream)])?);
    assert!(holds_text(&[stream.syn(), later.syn(), head(later), tail(later)])?);
    assert!(!holds_text(&[stream.syn(), other.syn(), head(stream), tail(other)])?);
    assert!(!holds_text(&[stream.syn(), head(stream), later.syn(), tail(later)])?);
    assert!(!holds_text(&[stream.syn(), head(stream), tail(Stream { start: 101, ..stream })])?);
    assert!(holds_text(&[TEXT.to_vec()])?, "a frame that is not TCP");
    Ok(())
}
