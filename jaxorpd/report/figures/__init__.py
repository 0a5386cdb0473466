"""The charts that reports share, and how a chart is drawn for the page and for print."""
