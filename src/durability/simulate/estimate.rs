//! Means and shares of samples, with 95% confidence intervals.

const NORMAL_QUANTILE: f64 = 1.959_964;
const RISK: f64 = 0.05;

/// Of a figure that is never negative. Samples of zero need not be added.
#[derive(Clone, Copy, Default)]
pub(super) struct Mean {
    sum: f64,
    squares: f64,
}

impl Mean {
    pub fn add(&mut self, sample: f64) {
        self.sum += sample;
        self.squares += sample * sample;
    }

    /// The mean of so many samples, and Student's interval if there are at least two.
    pub fn over(self, samples: u64) -> (f64, Option<[f64; 2]>) {
        let (mean, freedom) = (self.sum / samples as f64, samples as f64 - 1.0);
        // Within 2% of Student's quantile for any number of samples.
        let quantile = NORMAL_QUANTILE + 2.4 / freedom + 3.0 / freedom.powi(2) + 5.3 / freedom.powi(4);
        let margin = quantile * ((self.squares - self.sum * mean).max(0.0) / freedom / samples as f64).sqrt();
        (mean, (samples > 1).then(|| [(mean - margin).max(0.0), mean + margin]))
    }
}

/// The share of trials that were hits, and Wilson's interval. With no hit, the exact upper bound stands for the share.
pub(super) fn share(hits: u64, trials: u64) -> (f64, [f64; 2]) {
    let (hits, trials) = (hits as f64, trials as f64);
    if hits == 0.0 {
        let bound = -(RISK.ln() / trials).exp_m1();
        return (bound, [0.0, bound]);
    }
    let square = NORMAL_QUANTILE.powi(2);
    let margin = NORMAL_QUANTILE * (hits * (trials - hits) / trials + square / 4.0).sqrt();
    (hits / trials, [-margin, margin].map(|margin| ((hits + square / 2.0 + margin) / (trials + square)).min(1.0)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_are_those_of_the_tables() {
        let rounded = |interval: [f64; 2]| interval.map(|end| (end * 1e3).round() / 1e3);
        assert_eq!(rounded(share(10, 100).1), [0.055, 0.174]);
        assert_eq!(rounded(share(0, 100).1), [0.0, 0.03]);
        assert_eq!(share(0, 100).0, share(0, 100).1[1]);
        let mut mean = Mean::default();
        (1..=20).for_each(|sample| mean.add(sample.into()));
        assert_eq!(mean.over(20).1.map(|ends| ends.map(|end| (end * 100.0).round())), Some([773.0, 1327.0]));
    }
}
