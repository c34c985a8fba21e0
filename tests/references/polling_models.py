"""Polling systems that several test files use."""

from hypothesis import strategies as st

from qlib import PhaseType, PollingSystem

TABLE_1 = PollingSystem(arrival_rates=[0.64, 0.32], service_rates=[1, 2], bernoulli=[0, 0])
EVERYTHING = PollingSystem(
    arrival_rates=[0.2, 0.3],
    service_times=[PhaseType.fit(1, 3), PhaseType.erlang(2, 0.5)],
    switchover_times=[PhaseType.fit(0.3, 2), PhaseType.erlang(2, 0.2)],
    bernoulli=[0.5, 1],
    service_limits=[3, 2],
)


def within_errors(ours, theirs, measures=("mean_wait", "std_wait", "mean_number")):
    """Whether two results agree to within the sum of their errors, wherever both have a value."""
    return not any(
        (
            abs(getattr(ours, name) - getattr(theirs, name))
            > getattr(ours, f"{name}_error") + getattr(theirs, f"{name}_error")
        ).any()
        for name in measures
    )


@st.composite
def systems(draw, most_queues=3, buffers=None, exhaustive=False):
    """Small systems with every feature; those without buffers are lightly loaded."""
    s = draw(st.integers(1, most_queues))

    def each(*options):
        return [draw(st.sampled_from(options)) for _ in range(s)]

    services = map(PhaseType.fit, each(0.5, 1, 0.7), each(1, 1, 0.5, 0.6, 2))
    switches = list(map(PhaseType.fit, each(0, 0.1, 0.2), each(1, 0.5, 2)))
    bernoulli = [1] * s if exhaustive else each(0, 0.3, 1)
    limits = [None] * s if exhaustive else each(None, None, 1, 2, 3)
    return PollingSystem(
        arrival_rates=[rate / s for rate in (each(0.1, 1, 3) if buffers else each(0.1, 0.25, 0.4))],
        service_times=list(services),
        switchover_times=draw(st.sampled_from([None, switches])),
        bernoulli=bernoulli,
        service_limits=[k if q else None for k, q in zip(limits, bernoulli, strict=True)],
        buffers=each(*buffers) if buffers else None,
    )
