//! Each fuzz target on seeded random bytes.

use postern_fuzz::targets::{self, Target};

/// `least` keeps a target honest: it must get past the first checks that often.
fn run(target: Target, seeds: u64, length: usize, least: usize) {
    let mut depth = 0;
    for seed in 0..seeds {
        let mut bytes = vec![0; length];
        fastrand::Rng::with_seed(seed).fill(&mut bytes);
        let outcome = std::panic::catch_unwind(|| target(&bytes));
        depth += outcome.unwrap_or_else(|_| panic!("seed {seed} failed"));
    }
    assert!(depth >= least, "only {depth} got past the first checks");
}

#[test]
fn command_line() {
    run(targets::command_line, 5000, 32, 300);
}

#[test]
fn bundle() {
    run(targets::bundle, 1000, 64, 100);
}

#[test]
fn dns() {
    run(targets::dns, 3000, 48, 1000);
}

#[test]
fn hypercalls() {
    run(targets::hypercalls, 150, 2048, 100);
    run(targets::hypercalls, 150, 2047, 100);
}

#[test]
fn ring_entries() {
    run(targets::ring_entries, 300, 2048, 1000);
}

#[test]
fn call_results() {
    run(targets::call_results, 300, 2048, 1000);
}

#[test]
fn offers() {
    run(targets::offers, 300, 256, 30);
}

#[test]
fn full_heap() {
    run(targets::full_heap, 100, 512, 500);
}
