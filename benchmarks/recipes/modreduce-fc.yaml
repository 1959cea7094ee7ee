base: modreduce
aggregator: fc
