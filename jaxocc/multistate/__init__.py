"""Community dynamics from point surveys with resampling error (Fukaya, Royle, Okuda, Nakaoka and Noda)."""
