!> How a task can end, and what the user is told, in every language.
module srrfit_status
   use srrfit_base, only: dp, i8, integer_text
   use srrfit_decimal, only: short_text
   implicit none
   private
   public :: doubt_of, is_of_the_search, remark, remark_on, failure, too_few_data, spoilt_remark, &
      noise_remark, warning

   !> Saved fits hold these names.
   character(len=*), parameter, public :: status_names(0:8) = [character(len=13) :: &
      "converged", "out_of_cycles", "stalled", "no_effect", "runs_away", "unsettled", &
      "bad_start", "refused", "out_of_memory"]
   integer, parameter, public :: running = -1, converged = 0, out_of_cycles = 1, stalled = 2, &
                                 no_effect = 3, runs_away = 4, unsettled = 5
   !> From here on there is no result.
   integer, parameter, public :: bad_start = 6, refused = 7, out_of_memory = 8

   !> In a remark, this stands for the names of the parameters concerned.
   character(len=*), parameter, public :: names_mark = "@"
   character(len=*), parameter, public :: &
      no_memory_text = "there is not enough memory for this fit", &
      too_wide_text = "there are more parameters than the limit of 20000, without those "// &
                      "that are local to groups; fix some, or fit the data in parts", &
      bad_counts_text = "a count is negative, or the model is not finite at the start", &
      impossible_text = "the model cannot be made positive wherever there are counts; add a "// &
                        "background, or start elsewhere", &
      kink_text = "the minimum is on a kink of the model, so the errors are rough"

   !> Programs tell remarks apart by their codes, which never change. The manual lists them.
   integer, parameter, public :: code_length = 24

   type :: remark
      character(len=:), allocatable :: text
      logical, allocatable :: concerned(:)
      character(len=code_length) :: code = ""  !< every warning has one
   end type remark

contains

   !> A remark about parameter j of m, or about none.
   pure type(remark) function remark_on(text, j, m) result(made)
      character(len=*), intent(in) :: text
      integer, intent(in), optional :: j, m
      integer :: k

      made%text = text
      allocate (made%concerned(0))
      if (present(j)) made%concerned = [(k == j, k=1, m)]
   end function remark_on

   !> The warning for a poor fit on which the starts of a search do not agree.
   pure type(remark) function doubt_of(has_structure)
      logical, intent(in) :: has_structure

      if (has_structure) then
         doubt_of = warning("search_in_doubt")
      else
         doubt_of = warning("far_above_sigma")
      end if
   end function doubt_of

   !> Whether a remark tells what a search has found, and so holds for any fit that goes on from it.
   elemental logical function is_of_the_search(said)
      type(remark), intent(in) :: said
      is_of_the_search = any(said%code == [character(len=code_length) :: "rival_minimum", &
         "twin_minimum", "search_in_doubt", "far_above_sigma", "started_at_one"])
   end function is_of_the_search

   !> The warning with this code, about the parameters concerned if it names any.
   pure type(remark) function warning(code, concerned)
      character(len=*), intent(in) :: code
      logical, intent(in), optional :: concerned(:)

      select case (code)
      case ("undetermined")
         warning = remark_on("the data do not determine @, so the errors are infinite; fix or "// &
                             "remove one of them, start elsewhere if one has no effect here, "// &
                             "or subtract an offset from x if it is far from zero")
      case ("runaway")
         warning = remark_on("the data do not determine @, which may have run away towards "// &
                             "infinity or zero, so the values and errors mean little; "// &
                             "start elsewhere, fix or bound them, or take a simpler model")
      case ("undetermined_noise")
         warning = remark_on("the data do not determine every parameter of the noise, so the "// &
                             "errors may be wrong; take a simpler noise, or if the residuals "// &
                             "drift, a better model")
      case ("no_freedom")
         warning = remark_on("there are as many parameters as data, so the errors are NaN; "// &
                             "give more data, or sigma with absolute_sigma")
      case ("zero_model")
         warning = remark_on("the model reaches zero where there are no counts, so the errors "// &
                             "of @ are too small; use profile, or bound the model above zero")
      case ("wrong_derivatives")
         warning = remark_on("jac does not match the model's differences, so the result may be "// &
                             "wrong; check the derivatives that you supply")
      case ("few_for_robust")
         warning = remark_on("there are too few data for robust weights, which cannot tell an "// &
                             "outlier here and make the errors unreliable; give more data, or "// &
                             "fit without them")
      case ("search_in_doubt")
         warning = remark_on("the best fit that the search found leaves plain structure in the "// &
                             "residuals, and may not be the best that there is; give starts or "// &
                             "ranges, or check the model")
      case ("far_above_sigma")
         warning = remark_on("the best fit that the search found misses the data by far more "// &
                             "than sigma, and may not be the best that there is; give starts "// &
                             "or ranges, or check sigma and the model")
      case ("started_at_one")
         warning = remark_on("the fit is poor, and a short search found none better; "// &
                             "the missing starts were 1, so give starts or ranges")
      case default
         warning = remark_on("the search found a different minimum that fits as well; "// &
                             "give starts or bounds to choose between them")
      end select
      warning%code = code
      if (present(concerned)) warning%concerned = concerned
   end function warning

   !> Why a fit has not converged, and what may help.
   pure type(remark) function failure(status, cycles, free, derivatives_supplied)
      integer, intent(in) :: status, cycles
      logical, intent(in) :: free(:), derivatives_supplied

      allocate (failure%concerned, source=free)
      select case (status)
      case (out_of_cycles)
         failure%text = "the fit did not converge in "//trim(integer_text(int(cycles, i8)))// &
                        " cycles; start closer to the solution, or raise max_cycles"
      case (stalled)
         failure%text = "the fit did not converge: it stalled where no step lowers chi2, which "// &
                        "is not a minimum; start elsewhere, and check that the model has no jump"
         if (derivatives_supplied) failure%text = failure%text//" and its derivatives are right"
      case (runs_away)
         failure%text = "the fit did not converge: parameters grow without limit while their "// &
                        "effects cancel; start elsewhere, bound them, or take a simpler model"
      case (unsettled)
         failure%text = "the fit did not converge: the weights never settle; "// &
                        "give sigma, or other robust weights"
      case (no_effect)
         failure%text = "the fit did not converge: no parameter has any effect on the model "// &
                        "here (@); start elsewhere"
      case default
         failure%text = "the weighted data, the model or its derivatives are not finite at the "// &
                        "start; rescale y and sigma, or start elsewhere"
      end select
   end function failure

   !> The refusal of a fit with more unknowns than it can have.
   pure type(remark) function too_few_data(n_data, n_free)
      integer(i8), intent(in) :: n_data
      integer, intent(in) :: n_free

      too_few_data = remark_on("there are fewer data than needed: y has "// &
                               trim(integer_text(n_data))//" usable data, fewer than the "// &
                               trim(integer_text(int(n_free, i8)))//" free parameters; "// &
                               "give more data, or fix some parameters")
      too_few_data%code = "too_few_data"
   end function too_few_data

   !> The warning for a function whose numerical noise is this many standard errors, or the reason
   !> why its fit has failed.
   pure type(remark) function noise_remark(noise, has_failed)
      real(dp), intent(in) :: noise
      logical, intent(in) :: has_failed

      noise_remark = remark_on("the function has numerical noise that can move the values by "// &
                               short_text(noise, 2)//" standard errors, and spoil the errors; "// &
                               "tighten the function's tolerance, such as rtol and atol of an "// &
                               "integrator")
      if (has_failed) noise_remark%text = "the fit did not converge: "//noise_remark%text// &
                                          ", or start elsewhere"
      noise_remark%code = "noisy_function"
   end function noise_remark

   !> The warning for a rounding that passes the budget; what is "the DSE" or "chi2".
   pure type(remark) function spoilt_remark(what, before, after)
      character(len=*), intent(in) :: what
      real(dp), intent(in) :: before, after

      spoilt_remark = remark_on("this rounding spoils the fit: "//what//" is "// &
                                short_text(before, 4)//" before and "//short_text(after, 4)// &
                                " after; take more digits, or plain SRR")
      spoilt_remark%code = "spoilt_rounding"
   end function spoilt_remark

end module srrfit_status
