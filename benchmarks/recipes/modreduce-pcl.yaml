base: modreduce
aggregator: pcl
