//! Builds a scrape's text. Series are made anew for each scrape, so those of a removed
//! upstream or listener disappear with it.

use std::collections::BTreeMap;

use prometheus::TextEncoder;
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};

use crate::counters::Histogram;

pub(crate) const CONTENT_TYPE: &str = prometheus::TEXT_FORMAT;

/// A metric's name and help. A name that ends in `_total` makes it a counter.
pub(crate) struct Definition(pub &'static str, pub &'static str);

type Labels<'a> = &'a [(&'a str, &'a str)];

#[derive(Default)]
pub(crate) struct Exposition(BTreeMap<&'static str, MetricFamily>);

impl Exposition {
    pub(crate) fn add(&mut self, definition: &Definition, labels: Labels, value: f64) {
        let mut metric = Metric::default();
        let kind = if definition.0.ends_with("_total") {
            let mut counter = proto::Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
            MetricType::COUNTER
        } else {
            let mut gauge = proto::Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
            MetricType::GAUGE
        };
        self.push(definition, kind, labels, metric);
    }

    /// Adds one histogram, which is the sum of the workers' `parts`.
    pub(crate) fn add_histogram(
        &mut self,
        definition: &Definition,
        labels: Labels,
        parts: &[&Histogram],
    ) {
        let in_bucket =
            |index: usize| parts.iter().map(|part| part.buckets[index].get()).sum::<u64>();
        let mut count = 0;
        let buckets = Histogram::BOUNDS_MICROS.iter().enumerate().map(|(index, &bound)| {
            count += in_bucket(index);
            let mut bucket = proto::Bucket::default();
            bucket.set_upper_bound(bound as f64 / 1e6);
            bucket.set_cumulative_count(count);
            bucket
        });
        let mut histogram = proto::Histogram::default();
        histogram.set_bucket(buckets.collect());
        histogram.set_sample_count(count + in_bucket(Histogram::BOUNDS_MICROS.len()));
        histogram.set_sample_sum(
            parts.iter().map(|part| part.sum_micros.get() as f64).sum::<f64>() / 1e6,
        );
        let mut metric = Metric::default();
        metric.set_histogram(histogram);
        self.push(definition, MetricType::HISTOGRAM, labels, metric);
    }

    pub(crate) fn into_text(self, others: Vec<MetricFamily>) -> String {
        let families: Vec<MetricFamily> = self.0.into_values().chain(others).collect();
        TextEncoder::new().encode_to_string(&families).expect("each family has a name and a series")
    }

    fn push(
        &mut self,
        definition: &Definition,
        kind: MetricType,
        labels: Labels,
        mut metric: Metric,
    ) {
        let pairs = labels.iter().map(|&(name, value)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.to_owned());
            pair.set_value(value.to_owned());
            pair
        });
        metric.set_label(pairs.collect());
        let family = self.0.entry(definition.0).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(definition.0.to_owned());
            family.set_help(definition.1.to_owned());
            family.set_field_type(kind);
            family
        });
        family.mut_metric().push(metric);
    }
}
