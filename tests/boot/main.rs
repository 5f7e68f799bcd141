//! Tests that boot the real system in QEMU. Run them with `scripts/test boot [FILTER]`.

mod both_cores;
mod common;
mod compatibility;
mod context;
mod deputy;
mod hardware;
mod hostile;
mod hostile_comm;
mod install;
mod isolation;
mod loader;
mod machine;
mod names;
mod programs;
mod recovery;
mod relay;
mod rules;
mod scale;
mod screen;
mod sealed_view;
mod setup;
mod startup;
mod status;
mod transfer;
mod trust;
mod try_script;
