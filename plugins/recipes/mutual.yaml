# Two students teach each other, with no teacher. The better one is kept.
sources: {cross-entropy: 2}
students: {first: {}, second: {}}
aggregator: {name: mutual, weight: 0.5, ramp: none}
