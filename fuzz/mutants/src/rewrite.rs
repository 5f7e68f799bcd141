//! Rewrites a source file so that it holds all of its mutants, each behind a call of `switch`.

use anyhow::Result;
use std::ops::Range;
use syn::punctuated::Punctuated;
use syn::spanned::Spanned;
use syn::visit::{self, Visit};
use syn::{BinOp, Expr, ExprBinary, ExprCall, ExprMethodCall, Signature, Stmt};

const SWITCH: &str = "postern_base::switch";
/// Methods whose closure is a test.
const TESTING: [&str; 11] = [
    "all",
    "any",
    "filter",
    "find",
    "is_none_or",
    "is_ok_and",
    "is_some_and",
    "position",
    "retain",
    "take_if",
    "take_while",
];
/// How many characters of the source a mutant's name quotes.
const QUOTED: usize = 70;

pub struct Mutant {
    /// The file, the function, the change and the source text: nothing that other edits move.
    pub name: String,
    pub line: usize,
}

/// Returns the new text of `file`. Its mutants are added to the list, and numbered by their places.
pub fn rewrite(file: &str, source: &str, mutants: &mut Vec<Mutant>) -> Result<String> {
    let (function, edits) = Default::default();
    let mut rewriter = Rewriter { file, source, mutants, function, edits };
    rewriter.visit_file(&syn::parse_file(source)?);
    // The sort is stable, so edits at one place stay nested as they were made.
    rewriter.edits.sort_by_key(|(range, _)| range.start);
    let (mut text, mut done) = (String::new(), 0);
    for (range, new) in rewriter.edits {
        text.extend([&source[done..range.start], &new]);
        done = range.end;
    }
    Ok(format!("{text}{}\nuse {SWITCH}::Bound as _;\n", &source[done..]))
}

struct Rewriter<'a> {
    file: &'a str,
    source: &'a str,
    mutants: &'a mut Vec<Mutant>,
    function: String,
    edits: Vec<(Range<usize>, String)>,
}

impl Rewriter<'_> {
    /// Numbers one mutant of `node` for each change, and returns the first number.
    fn add(&mut self, node: &impl Spanned, changes: &[&str]) -> usize {
        let words: Vec<_> = self.source[node.span().byte_range()].split_whitespace().collect();
        let text: String = words.join(" ").replace(" .", ".").chars().take(QUOTED).collect();
        for change in changes {
            let plain = format!("{} {}: {change} `{text}`", self.file, self.function);
            let name = match self.mutants.iter().filter(|it| it.name.starts_with(&plain)).count() {
                0 => plain,
                earlier => format!("{plain} ({})", earlier + 1),
            };
            self.mutants.push(Mutant { name, line: node.span().start().line });
        }
        self.mutants.len() - changes.len()
    }

    /// Puts text around `node`, whose own mutants `inside` makes.
    fn wrap(
        &mut self,
        node: &impl Spanned,
        (open, close): (String, &str),
        inside: impl FnOnce(&mut Self),
    ) {
        let Range { start, end } = node.span().byte_range();
        self.edits.push((start..start, open));
        inside(self);
        self.edits.push((end..end, close.into()));
    }

    /// Makes a condition always have each of these values.
    fn force(&mut self, condition: &Expr, values: &[bool]) {
        let Some((value, others)) =
            values.split_first().filter(|_| !matches!(condition, Expr::Let(_)))
        else {
            return self.visit_expr(condition);
        };
        let number = self.add(condition, &[if *value { "always" } else { "never" }]);
        let open = format!("({SWITCH}::swap({number}, {value}, ");
        self.wrap(condition, (open, "))"), |this| this.force(condition, others));
    }

    /// Leaves out an expression that is there for its effect.
    fn skip(&mut self, effect: &Expr) {
        let open = format!("if !{SWITCH}::is_on({}) {{ ", self.add(effect, &["skip"]));
        self.wrap(effect, (open, "; }"), |this| visit::visit_expr(this, effect));
    }

    /// Makes each operand in a chain of `&&` or of `||` decide nothing.
    fn drop_operands(&mut self, chain: &ExprBinary) {
        let is_and = matches!(chain.op, BinOp::And(_));
        for operand in [&*chain.left, &*chain.right] {
            match operand {
                Expr::Binary(inner) if matches!(inner.op, BinOp::And(_) | BinOp::Or(_)) => {
                    self.drop_operands(inner)
                }
                _ => self.force(operand, &[is_and]),
            }
        }
    }

    fn move_by_one(&mut self, comparison: &ExprBinary, function: &str) {
        let number = self.add(comparison, &["widen", "narrow"]);
        self.wrap(comparison, (format!("{SWITCH}::{function}({number}, "), ")"), |this| {
            this.visit_expr(&comparison.left);
            this.edits.push((comparison.op.span().byte_range(), ",".into()));
            this.visit_expr(&comparison.right);
        });
    }

    fn enter(&mut self, signature: &Signature, body: &syn::Block) {
        if signature.constness.is_none() {
            let outer = std::mem::replace(&mut self.function, signature.ident.to_string());
            self.visit_block(body);
            self.function = outer;
        }
    }
}

/// Whether this calls a function whose path starts or ends with `segment`.
fn calls(call: &ExprCall, segment: &str) -> bool {
    matches!(&*call.func, Expr::Path(it) if it.path.segments.iter().any(|it| it.ident == segment))
}

/// Whether this call fails unless its first argument holds.
fn is_check(call: &ExprCall) -> bool {
    calls(call, "require") || calls(call, "require_possible")
}

impl Visit<'_> for Rewriter<'_> {
    fn visit_item_fn(&mut self, item: &syn::ItemFn) {
        self.enter(&item.sig, &item.block);
    }

    fn visit_impl_item_fn(&mut self, item: &syn::ImplItemFn) {
        self.enter(&item.sig, &item.block);
    }

    // A constant cannot call `switch`.
    fn visit_item_const(&mut self, _: &syn::ItemConst) {}
    fn visit_impl_item_const(&mut self, _: &syn::ImplItemConst) {}
    fn visit_item_static(&mut self, _: &syn::ItemStatic) {}

    fn visit_stmt(&mut self, statement: &Stmt) {
        match statement {
            Stmt::Expr(Expr::Call(call), Some(_)) if calls(call, "counters") => {}
            // `require` has the same mutant in its condition.
            Stmt::Expr(Expr::Try(tried), Some(_)) if matches!(&*tried.expr, Expr::Call(it) if is_check(it)) =>
            {
                self.visit_expr(&tried.expr);
            }
            Stmt::Expr(
                effect @ (Expr::Try(_)
                | Expr::Call(_)
                | Expr::MethodCall(_)
                | Expr::Await(_)
                | Expr::Binary(_)),
                Some(_),
            ) => self.skip(effect),
            _ => visit::visit_stmt(self, statement),
        }
    }

    fn visit_expr(&mut self, expression: &Expr) {
        match expression {
            Expr::Assign(_) => self.skip(expression),
            _ => visit::visit_expr(self, expression),
        }
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        let arguments = call.parse_body_with(Punctuated::<Expr, syn::Token![,]>::parse_terminated);
        if let (true, Some(condition)) =
            (call.path.is_ident("permit"), arguments.iter().flatten().next())
        {
            self.force(condition, &[true]);
        }
    }

    fn visit_expr_if(&mut self, choice: &syn::ExprIf) {
        self.force(&choice.cond, &[true, false]);
        self.visit_block(&choice.then_branch);
        if let Some((_, otherwise)) = &choice.else_branch {
            self.visit_expr(otherwise);
        }
    }

    fn visit_arm(&mut self, arm: &syn::Arm) {
        if let Some((_, guard)) = &arm.guard {
            self.force(guard, &[true, false]);
        }
        self.visit_expr(&arm.body);
    }

    fn visit_expr_binary(&mut self, binary: &ExprBinary) {
        match (&binary.op, &*binary.left) {
            (BinOp::And(_) | BinOp::Or(_), _) => self.drop_operands(binary),
            (BinOp::Lt(_), _) => self.move_by_one(binary, "below"),
            (BinOp::Le(_), _) => self.move_by_one(binary, "at_most"),
            (BinOp::Gt(_), _) => self.move_by_one(binary, "above"),
            (BinOp::Ge(_), _) => self.move_by_one(binary, "at_least"),
            // A test of bits is mutated as a condition.
            (BinOp::Eq(_) | BinOp::Ne(_), Expr::Binary(bits))
                if matches!(bits.op, BinOp::BitAnd(_)) =>
            {
                visit::visit_expr_binary(self, bits);
                self.visit_expr(&binary.right);
            }
            (BinOp::BitAnd(_), left) => {
                let open = format!("{SWITCH}::mask({}, ", self.add(binary, &["unmask"]));
                self.visit_expr(left);
                self.wrap(&binary.right, (open, ")"), |this| this.visit_expr(&binary.right));
            }
            _ => visit::visit_expr_binary(self, binary),
        }
    }

    fn visit_expr_call(&mut self, call: &ExprCall) {
        match call.args.iter().collect::<Vec<_>>()[..] {
            [condition, _] if is_check(call) => self.force(condition, &[true]),
            [bytes, length] if calls(call, "first") => {
                let open = format!("{SWITCH}::swap({}, usize::MAX, ", self.add(call, &["unbound"]));
                self.visit_expr(bytes);
                self.wrap(length, (open, ")"), |this| this.visit_expr(length));
            }
            _ => visit::visit_expr_call(self, call),
        }
    }

    fn visit_expr_method_call(&mut self, call: &ExprMethodCall) {
        let method = call.method.to_string();
        match (method.as_str(), &call.args.iter().collect::<Vec<_>>()[..]) {
            ("min" | "max", [other]) => {
                let number = self.add(call, &["left of", "right of"]);
                self.visit_expr(&call.receiver);
                self.edits.push((call.method.span().byte_range(), format!("switched_{method}")));
                self.wrap(other, (format!("{number}, "), ""), |this| this.visit_expr(other));
            }
            ("then" | "then_some", [value]) => {
                self.force(&call.receiver, &[true, false]);
                self.visit_expr(value);
            }
            (method, [Expr::Closure(test)]) if TESTING.contains(&method) => {
                self.visit_expr(&call.receiver);
                self.force(&test.body, &[true, false]);
            }
            _ => visit::visit_expr_method_call(self, call),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_and_a_check_of_the_kernel_can_each_be_taken_out() {
        let source = r#"fn f() { require_possible(a, "x")?; log!(b); permit!(c, "{}", d) }"#;
        let mut mutants = Vec::new();
        syn::parse_file(&rewrite("a.rs", source, &mut mutants).unwrap()).unwrap();
        let names: Vec<_> = mutants.iter().map(|it| it.name.as_str()).collect();
        assert_eq!(names, ["a.rs f: always `a`", "a.rs f: always `c`"]);
    }

    #[test]
    fn each_check_gets_its_mutants_and_the_text_stays_rust() {
        let source = "const A: bool = 1 < 2;
            fn f() { require(a <= b.min(c) && d, E)?; g(first(x, n))?; g(first(x, n))?; y = z & M; }";
        let mut mutants = Vec::new();
        let text = rewrite("a.rs", source, &mut mutants).unwrap();
        syn::parse_file(&text).unwrap();
        assert!(
            text.contains("1 < 2") && text.contains("at_most(2, a , b.switched_min(4, c))"),
            "{text}"
        );
        let names: Vec<_> = mutants.iter().map(|it| &it.name["a.rs f: ".len()..]).collect();
        let expected = [
            "always `a <= b.min(c) && d`",
            "always `a <= b.min(c)`",
            "widen `a <= b.min(c)`",
            "narrow `a <= b.min(c)`",
            "left of `b.min(c)`",
            "right of `b.min(c)`",
            "always `d`",
            "skip `g(first(x, n))?`",
            "unbound `first(x, n)`",
            "skip `g(first(x, n))?` (2)",
            "unbound `first(x, n)` (2)",
            "skip `y = z & M`",
            "unmask `z & M`",
        ];
        assert_eq!(names, expected);
    }
}
