"""Panel models with a spatial lag or spatial errors."""
