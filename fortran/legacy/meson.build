# Static, with one routine in each object file, so that only the callers of NLLSSRR or LLSQFVL
# need a DYIDPJ.
shared_parts = static_library(
  'srrfit_legacy',
  'llsqf.f90', 'llsqfvl.f90',
  'srrfit_legacy_linear.f90', 'srrfit_legacy_nonlinear.f90', 'srrfit_legacy_outputs.f90',
  fortran_args: fortran_flags, link_with: [core, base], pic: true,
)

foreach convention : ['dpotfit', 'dpotfit1', 'dparfit', 'betafit', '2004']
  name = 'srrfit-legacy-' + convention
  static_library(
    name, 'srrfit_legacy_convention.F90',
    convention in ['2004', 'dpotfit1'] ? 'nllssrr_early.f90' : 'nllssrr.f90',
    fortran_args: fortran_flags + ['-DCONVENTION_' + convention],
    link_whole: shared_parts, link_with: [core, base], pic: true, install: true,
  )
  pkgconfig.generate(
    name: name,
    description: f'LLSQF, LLSQFVL and NLLSSRR, with DYIDPJ in the @convention@ convention',
    libraries: ['-L${libdir}', '-l' + name],
    requires: 'srrfit',
  )
endforeach
