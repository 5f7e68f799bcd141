//! The set-ups that the documentation gives work, and keep a secret: its examples, its recipes, and
//! what `postern learn` prints. The configurations come from those very files.

mod examples;
mod learn;
mod recipes;
mod world;
