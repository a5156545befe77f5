"""What users ask of a model: prices, Greeks, volatilities and laws."""
