//! What the runs of a search share.

use std::marker::PhantomData;

use vtsim_plan::Plan;
use vtsim_recorder::Record;
use vtsim_results::RunError;

use crate::options::Options;
use crate::run::run_alone;

pub struct Checkpoint<'a>(PhantomData<&'a Plan>);

impl<'a> Checkpoint<'a> {
    pub fn make(_: &'a Plan, _: &'a Options) -> Result<Option<Self>, RunError> {
        Ok(None)
    }

    pub fn run(&self, plan: &Plan, options: &Options) -> Result<Record, RunError> {
        run_alone(plan, options)
    }
}
