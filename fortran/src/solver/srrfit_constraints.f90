!> Fixed, tied and bounded parameters, and priors. All act on the factor, never on the rows.
module srrfit_constraints
   use srrfit_base, only: dp, i8, eps, infinity, noise_margin, indices_of, is_finite, norm
   use srrfit_decimal, only: short_text
   use srrfit_factor, only: triangular_factor
   use srrfit_formula_source, only: formula_source
   use srrfit_operations, only: op_parameter
   use srrfit_rank, only: resolved_factor, resolve
   use srrfit_status, only: remark, remark_on
   use srrfit_sweep, only: sweep, gather_factor
   use srrfit_whitening, only: whiten
   implicit none
   private
   public :: constraints

   type :: constraints
      logical, allocatable :: fixed(:)
      real(dp), allocatable :: lower(:), upper(:)
      real(dp), allocatable :: prior_mean(:), prior_width(:)  !< an infinite width is no prior
      !> If some priors are correlated: which, and the upper Cholesky factor of their correlations.
      integer, allocatable :: correlated(:)
      real(dp), allocatable :: prior_root(:, :)
      !> The standard deviation of a datum of unit weight, as far as the priors are concerned.
      real(dp) :: prior_unit = 1
      logical :: prior_unit_is_known = .false.  !< from an earlier fit, so it is not estimated
      integer, allocatable :: tied(:)
      type(formula_source), allocatable :: ties(:)  !< each in parameters that are not tied
   contains
      procedure :: release_all, settle, tie, tie_to, free, n_priors, are_binding, clip, &
         apply_ties, &
         apply_priors, scatter_without_priors
   end type constraints

contains

   !> Make this many parameters, all free.
   subroutine release_all(self, n_parameters)
      class(constraints), intent(out) :: self
      integer, intent(in) :: n_parameters

      allocate (self%fixed(n_parameters), source=.false.)
      allocate (self%lower(n_parameters), source=-infinity)
      allocate (self%upper(n_parameters), self%prior_width(n_parameters), source=infinity)
      allocate (self%prior_mean(n_parameters), source=0.0_dp)
      allocate (self%tied(0), self%ties(0))
   end subroutine release_all

   !> Hold the parameters whose bounds are equal, and give a start to those that are guessed.
   !> If something contradicts something else, fault has a text.
   pure subroutine settle(self, start, guessed, fault)
      class(constraints), intent(inout) :: self
      real(dp), intent(inout) :: start(:)
      logical, intent(in) :: guessed(:)
      type(remark), intent(out) :: fault
      character(len=:), allocatable :: text
      logical :: tied(size(start))
      integer :: j

      tied = .false.
      tied(self%tied) = .true.
      do j = 1, size(start)
         associate (low => self%lower(j), high => self%upper(j), fixed => self%fixed(j))
            if (guessed(j) .and. .not. fixed) then
               start(j) = start_between(low, high)
               if (is_finite(self%prior_width(j))) start(j) = &
                  max(low, min(high, self%prior_mean(j)))
            else if (low == high .and. .not. fixed) then
               start(j) = low
            end if
            if (.not. (low <= high .and. low < infinity .and. high > -infinity)) then
               text = "the bounds of @ are "//bounds_text(low, high)//"; give the lower one first"
            else if (tied(j) .and. fixed) then
               text = "@ is both fixed and tied; choose one"
            else if (tied(j) .and. (is_finite(low) .or. is_finite(high))) then
               text = "@ is tied; bound what it is tied to instead"
            else if (.not. is_finite(start(j))) then
               text = "the start of @ is not finite; give a finite number"
            else if (start(j) < low .or. start(j) > high) then
               text = "@ "//trim(merge("is fixed", "starts  ", fixed))//" at "// &
                      short_text(start(j), 6)//", outside its bounds "//bounds_text(low, high)// &
                      "; move it inside"
            else if (is_finite(self%prior_width(j)) .and. (fixed .or. tied(j) .or. low == high) &
                     .and. .not. self%prior_unit_is_known) then  ! a refit may hold any
               text = "@ is fixed or tied, so it cannot have a prior"
            else if (.not. (self%prior_width(j) >= tiny(low) .and. &
                            is_finite(self%prior_mean(j)))) then
               text = "the prior of @ has the value "//short_text(self%prior_mean(j), 6)// &
                      " and the width "//short_text(self%prior_width(j), 6)// &
                      "; give a finite value and a positive width, or fix it"
            end if
            if (low == high) self%fixed(j) = .true.
         end associate
         if (allocated(text)) then
            fault = remark_on(text, j, size(start))
            return
         end if
      end do
      where (self%fixed)
         self%lower = -infinity
         self%upper = infinity
      end where
   end subroutine settle

   pure function bounds_text(low, high) result(text)
      real(dp), intent(in) :: low, high
      character(len=:), allocatable :: text
      text = "("//short_text(low, 6)//", "//short_text(high, 6)//")"
   end function bounds_text

   !> 1, or if that is not inside the bounds, a point that is.
   pure real(dp) function start_between(low, high) result(start)
      real(dp), intent(in) :: low, high

      if (low < 1 .and. 1 < high) then
         start = 1
      else if (is_finite(low) .and. is_finite(high)) then
         start = max(low, low/2 + high/2)
      else if (is_finite(low)) then
         start = low + max(1.0_dp, abs(low))
      else
         start = high - max(1.0_dp, abs(high))
      end if
   end function start_between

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

   !> The parameters that are neither fixed nor tied.
   pure function free(self)
      class(constraints), intent(in) :: self
      logical :: free(size(self%fixed))

      free = .not. self%fixed
      free(self%tied) = .false.
   end function free

   !> Each counts as a datum.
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

   !> The nearest point within the bounds.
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
      real(dp) :: pulls(size(point)), widths(size(point))
      real(dp), allocatable :: joint(:, :)
      integer, allocatable :: places(:)

      if (self%n_priors() == 0) return
      pulls = (self%prior_mean - point)/self%prior_width*self%prior_unit
      widths = self%prior_width/self%prior_unit
      if (allocated(self%prior_root)) then
         call joint_rows(self, pulls, columns, places, joint)
         pulls(self%correlated) = joint(:, size(joint, 2))
         widths(self%correlated) = infinity
      end if
      pass%misfit = norm([pass%misfit, pulls])
      pass%loss = norm([pass%loss, pulls])
      if (pass%gathers /= gather_factor) return
      call pass%factor%add_prior(self%prior_mean(columns) - point(columns), widths(columns))
      if (allocated(joint)) then
         call pass%factor%add_joint_prior(places, joint)
         pulls(self%correlated) = 0
      end if
      pulls(columns) = 0  ! what remains belongs to parameters that are being held
      call pass%factor%set_right_side(rest=norm([pass%factor%rest(), pulls]))
   end subroutine apply_priors

   !> The whitened rows of the correlated priors, for those at these places among the columns, and
   !> then their pulls.
   pure subroutine joint_rows(self, pulls, columns, places, rows)
      type(constraints), intent(in) :: self
      real(dp), intent(in) :: pulls(:)
      integer, intent(in) :: columns(:)
      integer, allocatable, intent(out) :: places(:)
      real(dp), allocatable, intent(out) :: rows(:, :)
      integer :: row_of(size(pulls)), k

      row_of = 0
      row_of(self%correlated) = [(k, k=1, size(self%correlated))]
      places = indices_of(row_of(columns) > 0)
      allocate (rows(size(self%correlated), size(places) + 1), source=0.0_dp)
      do k = 1, size(places)
         associate (j => columns(places(k)))
            rows(row_of(j), k) = self%prior_unit/self%prior_width(j)
         end associate
      end do
      rows(:, size(rows, 2)) = pulls(self%correlated)
      call whiten(self%prior_root, rows)
   end subroutine joint_rows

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
      if (scatter <= noise_margin*eps*pass%model_norm) scatter = least*pass%model_norm
      scatter = scatter/sqrt(real(max(1_i8, pass%n_rows - size(resolved%kept)), dp))
      if (.not. scatter > 0) scatter = self%prior_unit
   end function scatter_without_priors

end module srrfit_constraints
