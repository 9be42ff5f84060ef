!> Weighted least squares that ends in constants fit to publish.
!> This module is the whole Fortran interface; the modules srrfit_* are internal.
module srrfit
   use srrfit_accumulator, only: accumulator
   use srrfit_batches, only: fit_many, batch_result
   use srrfit_designs, only: sparse_design
   use srrfit_fitting, only: fit_linear, fit_nonlinear, round_fit
   use srrfit_models, only: block_model, curve_model, row_model, sparse_model
   use srrfit_options, only: fit_options, fit_status, fit_ok, fit_bad_input, fit_not_converged, &
                             fit_undetermined, fit_out_of_memory
   use srrfit_results, only: fit_result
   implicit none
   private

   public :: fit_linear, fit_nonlinear, fit_many, round_fit, accumulator
   public :: block_model, row_model, sparse_model, curve_model, sparse_design
   public :: fit_options, fit_result, batch_result, fit_status
   public :: fit_ok, fit_bad_input, fit_not_converged, fit_undetermined, fit_out_of_memory
end module srrfit
