"""rsjax beside its peers. Run `python -m benchmarks [TOPIC ...]` on an idle machine."""
