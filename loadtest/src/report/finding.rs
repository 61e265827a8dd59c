//! One figure, judged against its goal.

use serde::Serialize;

use super::{Spread, Unit};

/// The figures that must be reached, and that are aimed for.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Goal {
    pub(super) higher_is_better: bool,
    pub(super) must: f64,
    pub(super) aim: Option<f64>,
}

impl Goal {
    /// A floor.
    pub fn at_least(must: f64) -> Self {
        Self { higher_is_better: true, must, aim: None }
    }

    /// A ceiling.
    pub fn at_most(must: f64) -> Self {
        Self { higher_is_better: false, must, aim: None }
    }

    /// Adds the more ambitious figure.
    pub fn aiming(self, aim: f64) -> Self {
        Self { aim: Some(aim), ..self }
    }

    pub(super) fn sign(self) -> char {
        if self.higher_is_better { '≥' } else { '≤' }
    }

    fn reaches(self, value: f64, bound: f64) -> bool {
        if self.higher_is_better { value >= bound } else { value <= bound }
    }
}

/// What one contender achieved.
#[derive(Clone, Debug, Serialize)]
pub struct Side {
    /// The contender.
    pub name: String,
    /// What `value` counts.
    pub unit: Unit,
    /// Its own figure.
    pub value: Spread,
    /// The CPU time of all its servers for each request, as the median of the rounds.
    pub server_cpu_micros: Option<f64>,
    /// The CPU time of the generator and the responders for each request.
    pub client_cpu_micros: Option<f64>,
}

impl Side {
    /// A side with one figure and no CPU times.
    pub fn single(name: impl Into<String>, value: f64, unit: Unit) -> Self {
        let value = Spread::of(vec![value]);
        Self { name: name.into(), unit, value, server_cpu_micros: None, client_cpu_micros: None }
    }

    /// Drops the CPU times, for a side whose processes also did other work.
    pub fn without_cpu(self) -> Self {
        Self { server_cpu_micros: None, client_cpu_micros: None, ..self }
    }
}

/// One row of the comparison.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub(super) what: String,
    pub(super) unit: Unit,
    pub(super) value: Spread,
    /// `None` for a figure that is only reported.
    pub(super) goal: Option<Goal>,
    /// Judged by the median; `None` if there is no such goal, or the run was too short to judge.
    pub(super) must_holds: Option<bool>,
    pub(super) aim_holds: Option<bool>,
    /// For a ratio: its numerator, its denominator, and any others that ran.
    pub(super) sides: Vec<Side>,
    pub(super) notes: Vec<String>,
}

impl Finding {
    /// `ours` over `theirs`, round by round.
    pub fn ratio(what: &str, ours: Side, theirs: Side, goal: impl Into<Option<Goal>>) -> Self {
        Self::new(what, ours.value.over(&theirs.value), Unit::Ratio, goal.into()).showing(ours).showing(theirs)
    }

    /// A figure that was measured once.
    pub fn single(what: &str, value: f64, unit: Unit, goal: Goal) -> Self {
        Self::new(what, Spread::of(vec![value]), unit, Some(goal))
    }

    fn new(what: &str, value: Spread, unit: Unit, goal: Option<Goal>) -> Self {
        let must_holds = goal.map(|goal| goal.reaches(value.median, goal.must));
        let aim_holds = goal.and_then(|goal| Some(goal.reaches(value.median, goal.aim?)));
        Self { what: what.into(), unit, value, goal, must_holds, aim_holds, sides: Vec::new(), notes: Vec::new() }
    }

    /// Adds a side that is shown but not compared.
    pub fn showing(mut self, side: Side) -> Self {
        self.sides.push(side);
        self
    }

    /// Adds a remark.
    pub fn noting(mut self, note: String) -> Self {
        self.notes.push(note);
        self
    }

    /// Drops the verdicts, for a run that was too short to judge.
    pub fn unjudged(self) -> Self {
        Self { must_holds: None, aim_holds: None, ..self }
    }

    /// What is measured, and against whom.
    pub(super) fn caption(&self) -> String {
        match self.sides.as_slice() {
            [ours, theirs, ..] => format!("{}, {} ÷ {}", self.what, ours.name, theirs.name),
            _ => self.what.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdicts(value: f64, goal: Goal) -> (Option<bool>, Option<bool>) {
        let finding = Finding::single("x", value, Unit::Ratio, goal);
        (finding.must_holds, finding.aim_holds)
    }

    #[test]
    fn a_goal_holds_from_its_figure_on_in_its_own_direction() {
        assert_eq!(verdicts(3.0, Goal::at_least(3.0).aiming(5.0)), (Some(true), Some(false)));
        assert_eq!(verdicts(2.9, Goal::at_least(3.0)), (Some(false), None));
        assert_eq!(verdicts(2.9, Goal::at_most(5.0).aiming(3.0)), (Some(true), Some(true)));
        assert_eq!(verdicts(5.1, Goal::at_most(5.0)), (Some(false), None));
    }

    #[test]
    fn what_is_not_a_number_meets_no_goal() {
        assert_eq!(verdicts(f64::NAN, Goal::at_least(1.0)).0, Some(false));
        assert_eq!(verdicts(f64::NAN, Goal::at_most(1.0)).0, Some(false));
    }
}
