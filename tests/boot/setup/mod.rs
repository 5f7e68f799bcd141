//! The set-ups that the documentation gives work, and keep a secret: its examples, its recipes, and
//! what `postern learn` prints. The configurations come from those very files.

mod examples;
mod learn;
mod recipes;
mod world;

use postern_tests::{Result, products::checkout};
use std::fs;

/// The code blocks in `language` of one of the checkout's pages.
fn code_blocks(page: &str, language: &str) -> Result<Vec<String>> {
    let (text, start) = (fs::read_to_string(checkout().join(page))?, format!("```{language}\n"));
    let blocks = text.split(&start).skip(1).filter_map(|rest| rest.split("```").next());
    Ok(blocks.map(String::from).collect())
}
