"""Read and write recordings of IQ samples.

`opening.open_capture` is the entry point for reading. It finds the format of each file, and the
module for that format returns `Track` objects, which say where the samples are in the file.
`arrange` combines the tracks, and `capture.Capture` then reads them block by block.
`recording` writes SigMF files.
"""
