"""Features from Kaldi's own code, through kaldi-native-fbank."""

import numpy as np


def kaldi_frames(kind, options, samples, rate, bins=23):
    options.use_energy = False
    options.frame_opts.dither = 0
    options.frame_opts.samp_freq = rate
    options.mel_opts.num_bins = bins
    computer = kind(options)
    computer.accept_waveform(rate, (samples * 32768).tolist())
    computer.input_finished()
    return np.array([computer.get_frame(at) for at in range(computer.num_frames_ready)], float)
