name: napari-suppose
display_name: SUPPOSe
visibility: public
categories: ["Image Processing", "IO"]
contributions:
  commands:
    - id: napari-suppose.measure_psf
      title: Measure PSF
      python_name: napari_suppose.plugin.psf_dock.dock:MeasurePSF
    - id: napari-suppose.deconvolve
      title: Deconvolve
      python_name: napari_suppose.plugin.widgets.dock:Deconvolve
    - id: napari-suppose.spectrum
      title: Spectrum
      python_name: napari_suppose.plugin.spectrum_dock.dock:SpectrumDock
    - id: napari-suppose.read_image
      title: Read a microscope's image with its pixel size and optics
      python_name: napari_suppose.plugin.files.readers:get_image_reader
    - id: napari-suppose.read_psf
      title: Open a saved PSF
      python_name: napari_suppose.plugin.files.readers:get_psf_reader
    - id: napari-suppose.read_analysis
      title: Open a saved analysis
      python_name: napari_suppose.plugin.files.readers:get_analysis_reader
    - id: napari-suppose.read_rois
      title: Open Fiji's ROIs as regions
      python_name: napari_suppose.plugin.files.readers:get_roi_reader
    - id: napari-suppose.write_layer
      title: Save a result layer with its calibration
      python_name: napari_suppose.plugin.files.writer:write_layer
    - id: napari-suppose.sample_beads
      title: Open the beads sample
      python_name: napari_suppose.plugin.files.samples:beads
    - id: napari-suppose.sample_uneven_beads
      title: Open the uneven beads sample
      python_name: napari_suppose.plugin.files.samples:uneven_beads
    - id: napari-suppose.sample_bead_stack
      title: Open the bead stack sample
      python_name: napari_suppose.plugin.files.samples:bead_stack
    - id: napari-suppose.sample_microtubules
      title: Open the microtubules sample
      python_name: napari_suppose.plugin.files.samples:microtubules
    - id: napari-suppose.sample_dim_microtubules
      title: Open the dim microtubules sample
      python_name: napari_suppose.plugin.files.samples:dim_microtubules
    - id: napari-suppose.sample_hazy_microtubules
      title: Open the hazy microtubules sample
      python_name: napari_suppose.plugin.files.samples:hazy_microtubules
    - id: napari-suppose.sample_two_lines
      title: Open the two lines sample
      python_name: napari_suppose.plugin.files.samples:two_lines
    - id: napari-suppose.sample_lysosomes
      title: Open the lysosomes sample
      python_name: napari_suppose.plugin.files.samples:lysosomes
    - id: napari-suppose.sample_mitochondria
      title: Open the mitochondria sample
      python_name: napari_suppose.plugin.files.samples:mitochondria
    - id: napari-suppose.sample_nucleus
      title: Open the nucleus sample
      python_name: napari_suppose.plugin.files.samples:nucleus
    - id: napari-suppose.sample_chromatin
      title: Open the chromatin sample
      python_name: napari_suppose.plugin.files.samples:chromatin
    - id: napari-suppose.sample_neuron
      title: Open the neuron sample
      python_name: napari_suppose.plugin.files.samples:neuron
    - id: napari-suppose.sample_chromosomes
      title: Open the chromosomes sample
      python_name: napari_suppose.plugin.files.samples:chromosomes
    - id: napari-suppose.sample_widefield_bead_stack
      title: Open the widefield bead stack sample
      python_name: napari_suppose.plugin.files.samples:widefield_bead_stack
  widgets:
    - command: napari-suppose.measure_psf
      display_name: Measure PSF
    - command: napari-suppose.deconvolve
      display_name: Deconvolve
    - command: napari-suppose.spectrum
      display_name: Spectrum
  readers:
    - command: napari-suppose.read_image
      filename_patterns:
        ["*.tif", "*.tiff", "*.lsm", "*.stk", "*.btf", "*.tf8", "*.tf2", "*.czi", "*.nd2", "*.lif", "*.dv", "*.r3d", "*.ims", "*.companion.ome", "*.zarr"]
      accepts_directories: true
    - command: napari-suppose.read_psf
      filename_patterns: ["*.json"]
    - command: napari-suppose.read_analysis
      filename_patterns: ["*.suppose"]
    - command: napari-suppose.read_rois
      filename_patterns: ["*.roi", "*.zip"]
  writers:
    - command: napari-suppose.write_layer
      display_name: calibrated TIFF
      layer_types: ["image"]
      filename_extensions: [".tif", ".tiff"]
  sample_data:
    - command: napari-suppose.sample_beads
      key: beads
      display_name: Beads, widefield (Hoogenboom group, CC-BY-4.0)
    - command: napari-suppose.sample_uneven_beads
      key: uneven_beads
      display_name: Beads on an uneven background (Hoogenboom group, CC-BY-4.0)
    - command: napari-suppose.sample_bead_stack
      key: bead_stack
      display_name: Bead z-stack, confocal (R. Haase, CC-BY-4.0)
    - command: napari-suppose.sample_microtubules
      key: microtubules
      display_name: Microtubules, TIRF (B. Mandracchia, BSD-3-Clause)
    - command: napari-suppose.sample_dim_microtubules
      key: dim_microtubules
      display_name: Microtubules, short exposure (B. Mandracchia, BSD-3-Clause)
    - command: napari-suppose.sample_hazy_microtubules
      key: hazy_microtubules
      display_name: Microtubules in haze, with SIM (B. Liu, MIT)
    - command: napari-suppose.sample_lysosomes
      key: lysosomes
      display_name: Lysosomes, puncta over a cell body (NEUBIAS, CC-BY-4.0)
    - command: napari-suppose.sample_mitochondria
      key: mitochondria
      display_name: Mitochondria (NEUBIAS, CC-BY-4.0)
    - command: napari-suppose.sample_nucleus
      key: nucleus
      display_name: Nucleus, a soft body (NEUBIAS, CC-BY-4.0)
    - command: napari-suppose.sample_chromatin
      key: chromatin
      display_name: Chromatin (NEUBIAS, CC-BY-4.0)
    - command: napari-suppose.sample_neuron
      key: neuron
      display_name: Neuron (NEUBIAS, CC-BY-4.0)
    - command: napari-suppose.sample_chromosomes
      key: chromosomes
      display_name: Chromosomes, z-stack (NEUBIAS, CC-BY-4.0)
    - command: napari-suppose.sample_widefield_bead_stack
      key: widefield_bead_stack
      display_name: Bead z-stack, widefield (Hoogenboom group, CC-BY-4.0)
    - command: napari-suppose.sample_two_lines
      key: two_lines
      display_name: Two lines 144 nm apart (the published example, simulated)
