//! What the Kubernetes API says about EndpointSlices.

use crate::config::ServicePort;
use crate::kubernetes::{EventReader, Slices, pods, port_problem};

/// The first byte is the size of a watch's pieces, which must not change the result. The first
/// line is a list, and the rest are events.
pub fn endpoint_slices(input: &[u8]) {
    let Some((&size, input)) = input.split_first() else { return };
    let (list, events) = input.split_at(memchr::memchr(b'\n', input).unwrap_or(input.len()));
    let listed = Slices::from_list(list).map(|(slices, _)| slices).unwrap_or_default();
    let slices = watched(listed.clone(), events, usize::from(size) + 1);
    assert_eq!(slices, watched(listed, events, usize::MAX));

    for port in
        [ServicePort::Unspecified, ServicePort::Name("http".into()), ServicePort::Number(80)]
    {
        let pods = pods(&slices, &port);
        // A ring cannot be built with a name twice, and a name goes into headers and logs.
        assert!(pods.is_sorted_by(|a, b| a.name < b.name));
        for pod in &pods {
            assert!(!pod.name.is_empty() && http::HeaderValue::from_str(&pod.name).is_ok());
            assert!(!pod.addresses.is_empty() && pod.addresses.iter().all(|it| it.port() != 0));
        }
        assert!(pods.is_empty() || port_problem(&slices, &port).is_none());
    }
}

fn watched(mut slices: Slices, events: &[u8], piece_size: usize) -> Slices {
    let mut reader = EventReader::default();
    for mut piece in events.chunks(piece_size) {
        while let Some(event) = reader.next(&mut piece).transpose() {
            if !event.is_ok_and(|event| slices.apply(event).is_ok()) {
                return slices;
            }
        }
    }
    slices
}
