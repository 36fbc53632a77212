//! Makes one raw control call and prints Xen's answer, for testing and debugging.
//!
//! `nsx-call OP DOMAIN VALUE [VERSION]` takes numbers; -1 stands for all ones.
//! `nsx-call sweep DOMAIN...` makes every operation with extreme values, and counts the answers.

use std::error::Error;

use nsx_abi::control::{Call, MAX_NANOS, NSX_ABI_VERSION, NSX_NO_DOMAIN};
use vtsim_libxc::Xen;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn number<T: std::str::FromStr<Err: Error + 'static>>(text: &str, all_ones: T) -> Result<T> {
    Ok(if text == "-1" {
        all_ones
    } else {
        text.parse()?
    })
}

fn call(op: u32, domain: u32, value: u64) -> Call {
    Call {
        version: NSX_ABI_VERSION,
        op,
        domain,
        value,
        ..Call::default()
    }
}

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let xen = Xen::open()?;
    match &arguments[..] {
        [word, domains @ ..] if word == "sweep" => sweep(&xen, domains)?,
        [op, domain, value, version @ ..] => {
            let mut call = call(
                op.parse()?,
                number(domain, NSX_NO_DOMAIN)?,
                number(value, u64::MAX)?,
            );
            call.version = version
                .first()
                .map_or(Ok(call.version), |version| version.parse())?;
            match xen.call(call) {
                Ok(call) => println!("{:?} {:?}", call.timeline, call.reading),
                Err(error) => println!("{error}"),
            }
        }
        _ => {
            return Err(
                "usage: nsx-call OP DOMAIN VALUE [VERSION], or nsx-call sweep DOMAIN...".into(),
            );
        }
    }
    Ok(())
}

fn sweep(xen: &Xen, domains: &[String]) -> Result<()> {
    let (mut taken, mut refused) = (0, 0);
    for domain in domains {
        for op in (0..40).chain([u32::MAX]) {
            for value in [
                0,
                1,
                1 << 32,
                MAX_NANOS,
                MAX_NANOS + 1,
                u64::MAX - 1,
                u64::MAX,
            ] {
                match xen.call(call(op, number(domain, NSX_NO_DOMAIN)?, value)) {
                    Ok(_) => taken += 1,
                    Err(vtsim_libxc::Error::Refused { .. }) => refused += 1,
                    Err(error) => return Err(error.into()),
                }
            }
        }
    }
    println!("swept: {taken} taken, {refused} refused");
    Ok(())
}
