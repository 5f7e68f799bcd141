//! Tests of the tool, in one binary so that they link once. They need gcc, ldconfig and python3.

mod bundle_properties;
mod check;
mod command;
mod files;
mod install;
mod libraries;
mod manifest;
mod mistakes;
mod programs;
mod settings;
mod tree;
