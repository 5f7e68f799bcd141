//! The results as Markdown tables.

use crate::results::{Row, median};
use crate::rig::System;
use crate::tasks::{Sample, Task};
use crate::works::{CPU_BOUND, Target, Work};

const MOST_GROWTH: f64 = 1.5;
const COMPARED: [System; 3] = [System::Native, System::Postern, System::Kvm];

pub fn verdict(target: &str, is_met: impl Into<Option<bool>>) -> String {
    match is_met.into() {
        Some(true) => format!("{target}: met"),
        Some(false) => format!("{target}: **missed**"),
        None => format!("{target}: not measured"),
    }
}

fn figure(value: Option<f64>) -> String {
    value.map(|it| format!("{it:.2}")).unwrap_or_default()
}

fn quantity(work: &Work, seconds: f64) -> String {
    match work.task {
        Task::Stream(_) => format!("{:.0} Mbit/s", 1e-6 / seconds),
        _ if seconds >= 1e-2 => format!("{:.0} ms", seconds * 1e3),
        _ if seconds >= 1e-5 => format!("{:.0} µs", seconds * 1e6),
        _ => format!("{:.2} µs", seconds * 1e6),
    }
}

/// One sample, for a line of progress.
pub fn sample(work: &Work, sample: &Sample) -> String {
    let exits = sample.exits.map(|it| format!(", {it:.2} exits"));
    quantity(work, sample.seconds) + &exits.unwrap_or_default()
}

/// The median, and half the distance from the best to the worst round.
fn cell(row: &Row, system: System) -> String {
    let Some(series) = row.series.get(&system) else { return String::new() };
    let Some(middle) = median(series.times()) else { return "**failed**".into() };
    let range = series.times().fold(0.0, f64::max) - series.times().fold(middle, f64::min);
    let cell = format!("{} ±{:.0}%", quantity(row.work, middle), 50.0 * range / middle);
    match series.failures {
        0 => cell,
        failures => format!("{cell}, **{failures} failed**"),
    }
}

fn exits(row: &Row, system: System) -> Option<f64> {
    row.median(system, |sample| sample.exits)
}

fn judge(row: &Row, target: Target) -> String {
    let speed = row.speed(System::Postern);
    match target {
        Target::Speed(least) => {
            verdict(&format!("at least {least:?}"), speed.map(|it| it >= least))
        }
        Target::Time(most) => {
            let times = speed.map(f64::recip);
            let measured = times.map(|it| format!(" ({it:.2})")).unwrap_or_default();
            verdict(&format!("at most {most} times{measured}"), times.map(|it| it <= most))
        }
        Target::AheadOfKvm => {
            verdict("ahead of KVM", speed.zip(row.speed(System::Kvm)).map(|(own, kvm)| own > kvm))
        }
        Target::Exits(most) => {
            let name = if most == 0.0 { "no exit".into() } else { format!("{most} exit") };
            // To the table's two places: the program's start is taken off only roughly.
            let rounded = exits(row, System::Postern).map(|it| (it * 100.0).round() / 100.0);
            verdict(&name, rounded.map(|it| it <= most))
        }
    }
}

pub fn table(rows: &[Row]) {
    let rows: Vec<_> = rows.iter().filter(|row| row.has(System::Postern)).collect();
    if rows.is_empty() {
        return;
    }
    println!("| Work | Native | Postern | KVM guest | Postern's speed | Exits each | Target |");
    println!("|---|---|---|---|---|---|---|");
    for row in &rows {
        let cells = COMPARED.map(|it| cell(row, it)).join(" | ");
        let [speed, exits] = [row.speed(System::Postern), exits(row, System::Postern)].map(figure);
        let targets: Vec<_> = row.work.targets.iter().map(|it| judge(row, *it)).collect();
        println!("| {} | {cells} | {speed} | {exits} | {} |", row.work.title, targets.join("; "));
    }
    let redis = rows.iter().filter(|row| matches!(row.work.task, Task::Redis(_)));
    if let [few, many] = redis.collect::<Vec<_>>()[..] {
        let growth = |it| many.series.get(&it)?.time_over(few.series.get(&it)?);
        let is_met = growth(System::Postern).map(|growth| growth <= MOST_GROWTH);
        let cells = COMPARED.map(|it| growth(it).map(|it| format!("{it:.2}×")).unwrap_or_default());
        let target = verdict(&format!("at most {MOST_GROWTH}×"), is_met);
        println!("| From 100 to 1,000 connections | {} | | | {target} |", cells.join(" | "));
    }
}

/// The last column is empty unless the usual machine has run the work too.
pub fn xapic_table(rows: &[Row]) {
    let rows: Vec<_> = rows.iter().filter(|row| row.has(System::Xapic)).collect();
    let Some(cpu_bound) = rows.iter().find(|row| row.work.name == CPU_BOUND) else { return };
    let machines = [System::Xapic, System::Postern];
    println!(
        "\n| Work | Native | Postern with xAPIC | Its speed | Exits each | Exits with x2APIC |"
    );
    println!("|---|---|---|---|---|---|");
    for row in &rows {
        let cells = [System::Native, System::Xapic].map(|it| cell(row, it)).join(" | ");
        let exits = machines.map(|it| figure(exits(row, it))).join(" | ");
        let speed = figure(row.speed(System::Xapic));
        println!("| {} | {cells} | {speed} | {exits} |", row.work.title);
    }
    let exits = machines.map(|it| figure(cpu_bound.median(it, |it| it.exits_per_interrupt)));
    println!("| Timer interrupt in a trusted thread | | | | {} |", exits.join(" | "));
}
