base: modreduce
aggregator: one
