//! Tests of the tool, in one binary so that they link once. They need gcc, ldconfig, python3,
//! strace, OpenSSL, GRUB's tools, OVMF and root.

mod audit;
mod bundle_properties;
mod check;
mod command;
mod files;
mod install;
mod learn;
mod libraries;
mod manifest;
mod mistakes;
mod programs;
mod secure_boot;
mod settings;
mod tree;
mod view;
