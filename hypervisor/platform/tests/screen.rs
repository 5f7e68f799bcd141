//! Messages on screens of every size. The boot tests read them back from a real one.

use postern_platform::screen::Screen;

fn draw(screen: Screen, text: &str) -> Vec<u8> {
    let mut memory = vec![b'.'; screen.range().count()];
    screen.draw(format_args!("{text}"), |offset, byte| memory[offset as usize] = byte);
    memory
}

#[test]
fn text_wraps_is_cleaned_and_ends_with_the_screen() {
    let screen = Screen { address: 0, pitch: 10, width: 4, height: 3, depth: 16, is_text: true };
    let characters = draw(screen, "a\n\u{e9}\x1bcdefghij").into_iter().step_by(2);
    assert_eq!(characters.collect::<Vec<_>>(), b"a   .??cd.efgh.");
}

#[test]
fn nothing_is_drawn_outside_a_framebuffer() {
    let mut random = fastrand::Rng::with_seed(6);
    for _ in 0..60 {
        let (width, height) = (random.u32(..1400), random.u32(..50));
        let (depth, pixel_size) = [(15, 2), (16, 2), (24, 3), (32, 4)][random.usize(..4)];
        let pitch = width * pixel_size + random.u32(1..9);
        let screen = Screen { address: 0, pitch, width, height, depth, is_text: false };
        let memory = draw(screen, &"x\u{7f}~".repeat(400));
        for line in memory.chunks(pitch as usize) {
            assert!(line[(width * pixel_size) as usize..].iter().all(|&byte| byte == b'.'));
        }
        assert!(memory.contains(&u8::MAX) || width < 8 || height < 20);
    }
}
