"""What a result gives for each row: residuals, predictions and their errors, the effects, and leverage."""
