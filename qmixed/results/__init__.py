"""What a fit returns: results, summaries, plots and saved files."""
