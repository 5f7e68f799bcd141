//! G4 and G7 on the ways into and out of a trusted thread, which runs in ring 3 of the host.

use crate::common::{AWAIT, assert_has, monitor};
use crate::hostile::{Cases, TRACER, TRUSTED_MEMORY, compile, private_range};
use anyhow::Context;
use postern_base::address::DIRECT_MAP;
use postern_tests::gdb::Debugger;
use postern_tests::tools::Run;
use postern_tests::{Accel, Boot, Machine, Result, products};
use serde_json::json;
use std::path::Path;
use std::process::Command;

const TRUSTED: &str = "/opt/trusted";
const PLAIN: &str = "/opt/plain";
const PROBE: &str = "/sys/module/probe/parameters/request";
/// Linux counts it as `RES`, and on one core never raises it.
const RESCHEDULE: u8 = 0xfd;
/// #XM's, which an APIC would deliver as an interrupt.
const SIMD_ERROR: u8 = 19;
const SMEP_AND_SMAP: u64 = 3 << 20;

/// An instruction of the hypervisor: its address and its text.
type Instruction = (u64, String);

fn disassemble(symbol: &str) -> Result<Vec<Instruction>> {
    let mut objdump = Command::new("objdump");
    objdump.args(["--no-show-raw-insn", &format!("--disassemble={symbol}")]);
    let text = String::from_utf8(objdump.arg(products::hypervisor()?).run()?.stdout)?;
    let lines = text.lines().filter_map(|line| line.split_once(":\t"));
    let found = lines.map(|(at, text)| Ok((u64::from_str_radix(at.trim(), 16)?, text.to_owned())));
    Some(found.collect::<Result<Vec<_>>>()?).filter(|it| !it.is_empty()).context(symbol.to_owned())
}

fn interrupt_count(machine: &mut Machine, name: &str) -> Result<usize> {
    let script = format!("awk '$1 == \"{name}:\" {{ print $2 }}' /proc/interrupts");
    Ok(machine.sh(&script)?.success().trim().parse()?)
}

#[test]
fn a_thread_stays_in_ring_3_whatever_it_does_and_whatever_arrives() -> Result<()> {
    let (program, folder) = (compile("ring3", &[])?, tempfile::tempdir()?);
    let socket = folder.path().join("gdb");
    let mut machine = Boot::new()
        .file(TRUSTED, program.clone())
        .file(PLAIN, program)
        .file(TRACER, compile("tracer", &[])?)
        .trust(TRUSTED)
        .compute_module(products::probe()?)
        .option("log=debug")
        .accel(Accel::Tcg)
        .hardware(|it| it.arguments.extend(Debugger::arguments(&socket)))
        .without_waiting_for_network()
        .start()?;
    let code = disassemble("ring3_run")?[0].0;
    let pool = DIRECT_MAP + private_range(&machine, TRUSTED_MEMORY)?.start;

    let mut cases = Cases::default();
    the_hypervisor_is_out_of_reach(&mut machine, &mut cases, [code, pool])?;
    odd_exits_end_as_on_linux(&mut machine, &mut cases, pool)?;
    interrupts_wait_for_the_kernel(&mut machine, &mut cases)?;
    events_at_each_instruction_reach_the_kernel(&mut machine, &socket, [code, pool])?;
    cases.finish()
}

fn the_hypervisor_is_out_of_reach(
    machine: &mut Machine,
    cases: &mut Cases,
    addresses: [u64; 2],
) -> Result<()> {
    let refused = "read: SEGV\nwrite: SEGV\ncall: SEGV\nas input: EFAULT\nas output: EFAULT";
    for address in addresses {
        cases.prints(machine, &format!("{TRUSTED} reach {address:x}"), refused)?;
    }
    let allowed = refused.replace("SEGV", "done").replace("EFAULT", "done");
    cases.prints(machine, &format!("{TRUSTED} reach"), &allowed)
}

fn odd_exits_end_as_on_linux(machine: &mut Machine, cases: &mut Cases, pool: u64) -> Result<()> {
    for (case, among) in [
        ("instructions".into(), "nop: done\ncli: SEGV\n"),
        (format!("returns {pool:x}"), "stacks: 1 1\na fault with DF: 1\nsteps over a call: 1\n"),
    ] {
        let linux = machine.sh(&format!("{PLAIN} {case}"))?.success();
        assert_has(&linux, among);
        cases.prints(machine, &format!("{TRUSTED} {case}"), linux.trim_end())?;
    }
    Ok(())
}

/// The kernel calls `ThreadRun` with interrupts off, and with an interrupt of its choice pending.
fn interrupts_wait_for_the_kernel(machine: &mut Machine, cases: &mut Cases) -> Result<()> {
    let before = interrupt_count(machine, "RES")?;
    for (vector, taken) in [(RESCHEDULE, 1), (SIMD_ERROR, 0)] {
        let command = format!("{TRACER} interrupts_off {vector:x} {TRUSTED} spin");
        cases.prints(machine, &command, &format!("{taken}\nspun"))?;
    }
    assert_eq!(interrupt_count(machine, "RES")?, before + 1);

    // The 8259's vectors and the spurious one ignore the task priority.
    for (msr, written, read) in [
        ("835", "700", "10000"),
        ("836", "700", "10000"),
        ("836", "400", "400"),
        ("80f", "113", "1ff"),
    ] {
        let script = format!("echo wrmsr {msr} {written} >{PROBE}; echo rdmsr {msr} >{PROBE}");
        machine.sh(&script)?.success();
        cases.prints(machine, &format!("cat {PROBE}"), read)?;
    }
    Ok(())
}

/// Stops the core at each instruction between ring 3 and Rust, and has an NMI and an interrupt
/// arrive there. The thread's stack pointer is one of the hypervisor's addresses meanwhile.
fn events_at_each_instruction_reach_the_kernel(
    machine: &mut Machine,
    socket: &Path,
    addresses @ [code, pool]: [u64; 2],
) -> Result<()> {
    const PAGE_FAULT_GATE: u64 = 14 * 16;
    let mut path = Vec::new();
    for symbol in ["ring3_run", "ring3_system_call", "from_gate", "from_thread"] {
        path.extend(disassemble(symbol)?);
    }
    let gates = disassemble("ring3_gates")?;
    let gate = gates.iter().skip_while(|it| it.0 < gates[0].0 + PAGE_FAULT_GATE).take(2);
    path.extend(gate.cloned());
    path.retain(|(_, text)| !text.contains("nop") && !text.starts_with("xchg"));
    assert!(path.len() > 80, "{path:?}");

    let start = format!("{TRUSTED} churn {pool:x} >/tmp/churn & printf $!");
    let pid = machine.sh(&format!("{AWAIT}; {start}; await test -s /tmp/churn"))?.success();
    let before = [interrupt_count(machine, "NMI")?, interrupt_count(machine, "RES")?];
    let (mut debugger, to_guest) = (Debugger::attach(socket)?, disassemble("svm_run")?[0].0);

    // The control of `the_hypervisor_is_out_of_reach`: the thread's own tables map those addresses.
    debugger.run_to(code)?;
    for address in addresses {
        let physical = format!("gpa: {:#x}", address - DIRECT_MAP);
        assert_has(&monitor(machine, &format!("gva2gpa {address:#x}"))?, &physical);
    }
    let registers = monitor(machine, "info registers")?;
    let cr4 = registers.split_once("CR4=").and_then(|it| it.1.get(..8)).context("no CR4")?;
    assert_eq!(u64::from_str_radix(cr4, 16)? & SMEP_AND_SMAP, SMEP_AND_SMAP);

    for (address, _) in &path {
        debugger.run_to(*address)?;
        machine.qmp("inject-nmi", json!({}))?;
        debugger.interrupt(RESCHEDULE)?;
        // Two of a kind would count as one, so the kernel must have had these before the next.
        for _ in 0..2 {
            debugger.run_to(to_guest)?;
            debugger.run_to(code)?;
        }
    }
    debugger.detach()?;

    machine.sh(&format!("{AWAIT}; kill -USR2 {pid}; await grep -q wrong /tmp/churn"))?.success();
    assert_eq!(machine.sh("cat /tmp/churn")?.success(), "ready\nwrong: 0\n");
    let after = [interrupt_count(machine, "NMI")?, interrupt_count(machine, "RES")?];
    assert_eq!(after, before.map(|count| count + path.len()));
    Ok(())
}
