!> Fixed, tied and bounded parameters, and priors. All act on the factor, never on the rows.
module srrfit_constraints
   use srrfit_base, only: dp, i8, eps, infinity, indices_of, is_finite, norm
   use srrfit_factor, only: triangular_factor
   use srrfit_formula_source, only: formula_source
   use srrfit_operations, only: op_parameter
   use srrfit_rank, only: resolved_factor, resolve
   use srrfit_sweep, only: sweep, gather_factor
   implicit none
   private
   public :: constraints

   type :: constraints
      logical, allocatable :: fixed(:)
      real(dp), allocatable :: lower(:), upper(:)
      real(dp), allocatable :: prior_mean(:), prior_width(:)  !< an infinite width is no prior
      !> The standard deviation of a datum of unit weight, as far as the priors are concerned.
      real(dp) :: prior_unit = 1
      integer, allocatable :: tied(:)
      type(formula_source), allocatable :: ties(:)  !< each in parameters that are not tied
   contains
      procedure :: release_all, tie, tie_to, free, n_priors, are_binding, clip, apply_ties, &
         apply_priors, scatter_without_priors
   end type constraints

contains

   subroutine release_all(self, n_parameters)
      class(constraints), intent(out) :: self
      integer, intent(in) :: n_parameters

      allocate (self%fixed(n_parameters), source=.false.)
      allocate (self%lower(n_parameters), source=-infinity)
      allocate (self%upper(n_parameters), self%prior_width(n_parameters), source=infinity)
      allocate (self%prior_mean(n_parameters), source=0.0_dp)
      allocate (self%tied(0), self%ties(0))
   end subroutine release_all

   !> Make parameter j follow a formula in the others.
   subroutine tie(self, j, code, constants)
      class(constraints), intent(inout) :: self
      integer, intent(in) :: j, code(:, :)
      real(dp), intent(in) :: constants(:)
      type(formula_source), allocatable :: ties(:)
      integer :: n

      n = size(self%tied)
      if (n == size(self%ties)) then
         allocate (ties(2*n + 1))
         ties(:n) = self%ties
         call move_alloc(ties, self%ties)
      end if
      call self%ties(n + 1)%compile(code, constants, size(self%fixed))
      self%tied = [self%tied, j]
   end subroutine tie

   !> Make parameter j equal to parameter k.
   subroutine tie_to(self, j, k)
      class(constraints), intent(inout) :: self
      integer, intent(in) :: j, k
      call self%tie(j, reshape([op_parameter, k - 1, 0, 0], [4, 1]), [real(dp) ::])
   end subroutine tie_to

   pure function free(self)
      class(constraints), intent(in) :: self
      logical :: free(size(self%fixed))

      free = .not. self%fixed
      free(self%tied) = .false.
   end function free

   pure integer function n_priors(self)
      class(constraints), intent(in) :: self
      n_priors = count(is_finite(self%prior_width))
   end function n_priors

   !> Whether there are bounds or ties, which one solution of a factor does not settle.
   pure logical function are_binding(self)
      class(constraints), intent(in) :: self
      are_binding = size(self%tied) > 0 .or. &
                    any(self%lower > -huge(1.0_dp) .or. self%upper < huge(1.0_dp))
   end function are_binding

   pure function clip(self, point)
      class(constraints), intent(in) :: self
      real(dp), intent(in) :: point(:)
      real(dp) :: clip(size(point))
      clip = max(self%lower, min(self%upper, point))
   end function clip

   !> Set the tied parameters of a point; chain gets their derivatives by the parameters in columns.
   subroutine apply_ties(self, point, columns, chain)
      class(constraints), intent(inout) :: self
      real(dp), intent(inout) :: point(:)
      integer, intent(in) :: columns(:)
      real(dp), intent(out), optional :: chain(:, :)
      real(dp) :: value(1), gradient(1, size(columns))
      integer :: k

      do k = 1, size(self%tied)
         call self%ties(k)%tabulate(point, columns, value, gradient)
         point(self%tied(k)) = value(1)
         if (present(chain)) chain(k, :) = gradient(1, :)
      end do
   end subroutine apply_ties

   !> Add the priors to a sweep at point, whose factor has the parameters in columns.
   subroutine apply_priors(self, point, columns, pass)
      class(constraints), intent(in) :: self
      real(dp), intent(in) :: point(:)
      integer, intent(in) :: columns(:)
      type(sweep), intent(inout) :: pass
      real(dp) :: pulls(size(point))
      integer :: last

      if (self%n_priors() == 0) return
      pulls = (self%prior_mean - point)/self%prior_width*self%prior_unit
      pass%misfit = norm([pass%misfit, pulls])
      pass%loss = norm([pass%loss, pulls])
      if (pass%gathers /= gather_factor) return
      call pass%factor%add_prior(self%prior_mean(columns) - point(columns), &
                                 self%prior_width(columns)/self%prior_unit)
      pulls(columns) = 0  ! what remains belongs to parameters that are being held
      last = size(columns) + 1
      pass%factor%r(last, last) = norm([pass%factor%r(last, last), pulls])
   end subroutine apply_priors

   !> Where no sigma is given, the scatter of the data about their own best fit stands in for it.
   !> If they are too few to show any, it is their scatter with the priors taken as exact.
   real(dp) function scatter_without_priors(self, point, columns, pass) result(scatter)
      class(constraints), intent(in) :: self
      real(dp), intent(in) :: point(:)
      integer, intent(in) :: columns(:)
      type(sweep), intent(in) :: pass
      !> Of the model, for exact data: any less, and a parameter known from its prior looks
      !> singular.
      real(dp), parameter :: least = 1e-10_dp
      type(resolved_factor) :: resolved
      type(triangular_factor) :: held

      call resolve(pass%factor, pass%derivative_noise, resolved)
      if (pass%n_rows <= size(resolved%kept)) then
         held = pass%factor
         associate (known => is_finite(self%prior_width(columns)))
            call held%shift(merge(self%prior_mean(columns) - point(columns), 0.0_dp, known))
            call held%keep(indices_of(.not. known))
         end associate
         call resolve(held, pass%derivative_noise, resolved)
      end if
      scatter = resolved%factor%rest()
      if (scatter <= 32*eps*pass%model_norm) scatter = least*pass%model_norm
      scatter = scatter/sqrt(real(max(1_i8, pass%n_rows - size(resolved%kept)), dp))
      if (.not. scatter > 0) scatter = self%prior_unit
   end function scatter_without_priors

end module srrfit_constraints
