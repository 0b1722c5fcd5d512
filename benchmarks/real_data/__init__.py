"""The models, references and criteria of the study on real data; `benchmarks.study_real_data` runs it."""
