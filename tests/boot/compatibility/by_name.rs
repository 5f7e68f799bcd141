//! Programs that work with nothing sealed by hand.

use postern_tests::{Boot, Http, Result};

/// Grows a mapped database, and shrinks it again.
const QUERIES: &str = "pragma mmap_size = 268435456; pragma journal_mode = wal;
    create table t(a, b); create index i on t(b);
    with recursive c(x) as (select 1 union all select x + 1 from c where x < 20000)
    insert into t select x, randomblob(100) from c;
    pragma wal_checkpoint(truncate); delete from t where a % 2; vacuum;
    select count(*) from t; pragma integrity_check;";

#[test]
#[ignore = "needs more packages: scripts/test boot --ignored by_name"]
fn perl_ruby_and_sqlite_need_only_their_names() -> Result<()> {
    let server = Http::start()?;
    let url = server.serve("/hello", "hello\n");
    let mut boot = Boot::new();
    for name in ["perl", "ruby", "sqlite3"] {
        boot = boot.package(name).trust(format!("/usr/bin/{name}@10.0.2.2:any"));
    }
    let mut machine = boot.start()?;
    let perl = ["perl", "-MHTTP::Tiny", "-e", "print HTTP::Tiny->new->get(shift)->{content}", &url];
    let ruby = ["ruby", "-rnet/http", "-e", "print Net::HTTP.get(URI(ARGV[0]))", &url];
    for command in [perl, ruby] {
        assert_eq!(machine.run(command)?.success(), "hello\n");
    }
    let answers = machine.run(["sqlite3", "/opt/database", QUERIES])?.success();
    assert_eq!(answers, "268435456\nwal\n0|0|0\n10000\nok\n");
    assert!(machine.log().contains("/usr/bin/sqlite3 starts as a trusted process"));
    Ok(())
}
