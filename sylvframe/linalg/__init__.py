"""Linear algebra on distributed rows: operators, pencils, tall blocks, factors, sketches."""
