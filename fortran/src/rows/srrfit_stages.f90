!> The nodes of a formula that are worked out for all their rows before any row is asked for:
!> tables, running sums, convolutions, and the solutions of rate equations.
module srrfit_stages
   use srrfit_base, only: dp, i8, indices_of, is_finite, order_of
   use srrfit_convolution, only: convolver, spectrum
   ! allow(use-all)
   use srrfit_operations
   use srrfit_strips, only: strip_source, row_schedule
   use srrfit_trajectories, only: trajectories
   implicit none
   private
   public :: stages

   integer, parameter :: any_length = 0, as_the_rows = -1

   type :: stages
      type(trajectories), allocatable :: solver
      integer, allocatable, private :: lengths(:)  !< of each node: a table's, or one of the above
      logical, allocatable, private :: is_fixed(:)  !< no parameter is under it
      integer, allocatable, private :: needed(:)  !< the nodes to be stored, in order
      type(row_schedule), allocatable, private :: plans(:)
      type(convolver), private :: transforms
      real(dp), allocatable, private :: stored_at(:)  !< the point of the stores
   contains
      procedure :: begin, choose, work_out, forget
   end type stages

contains

   !> For a source whose nodes have been classified. This tells it whether it mixes its rows.
   subroutine begin(self, source)
      class(stages), intent(out) :: self
      class(strip_source), intent(inout) :: source
      integer :: k, n

      source%mixes_rows = .false.
      if (allocated(source%machine%stores)) deallocate (source%machine%stores)
      n = source%formula%n_nodes
      allocate (self%lengths(n), self%is_fixed(n), self%plans(n), source%machine%stores(n))
      do k = 1, n
         associate (operation => source%formula%nodes(1, k), &
                    operands => source%formula%nodes(2:operand_count(source%formula%nodes(1, k)) + &
                    1, k))
            self%is_fixed(k) = operation /= op_parameter .and. all(self%is_fixed(operands))
            select case (operation)
            case (op_table)
               self%lengths(k) = source%formula%nodes(3, k)
            case (op_constant, op_parameter, op_column, op_solution, op_sensitivity)
               self%lengths(k) = merge(any_length, as_the_rows, source%uniform(k))
            case (op_cumsum, op_convolve)
               self%lengths(k) = self%lengths(operands(1))
               if (self%lengths(k) == any_length) self%lengths(k) = as_the_rows
               if (self%lengths(k) == as_the_rows .or. &
                  any(self%lengths(operands) == as_the_rows)) then
                  source%mixes_rows = .true.
               end if
            case (op_interp, op_interp_slope)
               self%lengths(k) = self%lengths(operands(1))
               if (any(self%lengths(operands(2:)) == as_the_rows)) source%mixes_rows = .true.
            case default
               self%lengths(k) = any_length
               if (any(self%lengths(operands) /= any_length)) self%lengths(k) = &
                  minval(self%lengths(operands), self%lengths(operands) /= any_length)
            end select
         end associate
      end do
      if (allocated(source%formula%rates)) allocate (self%solver)
   end subroutine begin

   !> Find what these outputs need.
   subroutine choose(self, source, outputs)
      class(stages), intent(inout) :: self
      class(strip_source), intent(in) :: source
      integer, intent(in) :: outputs(:)
      logical, dimension(0:source%formula%n_nodes) :: is_needed, is_whole
      integer :: k

      is_needed = .false.
      is_whole = .false.
      do k = 1, size(outputs)
         is_needed(outputs(k)) = .true.
      end do
      if (allocated(self%solver)) call self%solver%choose(source, is_needed(1:))
      do k = source%formula%n_nodes, 1, -1
         associate (operation => source%formula%nodes(1, k), operands => source%formula%nodes(2:, &
            k))
            if (.not. is_needed(k)) cycle
            if (is_stored(operation) .or. is_lookup(operation)) is_whole(k) = .true.
            if (operand_count(operation) == 0) cycle
            is_needed(operands(1)) = .true.
            is_needed(operands(2)) = .true.
            is_needed(operands(3)) = .true.
         end associate
      end do
      self%needed = indices_of(is_whole(1:))
   end subroutine choose

   !> Drop all that is stored, since the data have changed.
   subroutine forget(self, source)
      class(stages), intent(inout) :: self
      class(strip_source), intent(inout) :: source

      source%machine%stores%is_current = .false.
      if (allocated(self%solver)) self%solver%is_grouped = .false.
   end subroutine forget

   !> Store what is needed, where the source now stands. The rate equations come last but for what
   !> follows from their solutions, since they may look up any table.
   recursive subroutine work_out(self, source)
      class(stages), intent(inout) :: self
      class(strip_source), intent(inout) :: source
      logical :: has_moved
      integer :: k

      has_moved = .not. allocated(self%stored_at) .or. allocated(self%solver)
      if (.not. has_moved) has_moved = size(self%stored_at) /= size(source%point)
      if (.not. has_moved) has_moved = any(self%stored_at /= source%point)
      self%stored_at = source%point
      if (has_moved) where (.not. self%is_fixed) source%machine%stores%is_current = .false.
      if (allocated(self%solver)) then
         do k = 1, size(self%needed)
            if (self%solver%is_before(self%needed(k))) call store(self, source, self%needed(k))
         end do
         call self%solver%solve(source)
      end if
      do k = 1, size(self%needed)
         call store(self, source, self%needed(k))
      end do
   end subroutine work_out

   recursive subroutine store(self, source, k)
      type(stages), intent(inout) :: self
      class(strip_source), intent(inout) :: source
      integer, intent(in) :: k
      real(dp), allocatable :: f(:), g(:), result(:)
      type(spectrum) :: of_f, of_g
      integer :: node(4), i

      if (source%machine%stores(k)%is_current) return
      node = source%formula%nodes(:, k)
      select case (node(1))
      case (op_table)
         result = source%formula%tables(node(2):node(2) + node(3) - 1)
      case (op_cumsum)
         call whole(self, source, node(2), length_of(k), result)
         do i = 2, size(result)
            result(i) = result(i - 1) + result(i)
         end do
      case (op_convolve)
         call whole(self, source, node(2), length_of(k), f)
         call whole(self, source, node(3), length_of(node(3)), g)
         allocate (result(size(f)))
         call lend(node(2), of_f)
         call lend(node(3), of_g)
         call self%transforms%convolve(f, g, nint(source%formula%constants(node(4))), of_f, of_g, &
                                       result)
         call take_back(node(2), of_f)
         call take_back(node(3), of_g)
      case (op_interp, op_interp_slope)
         i = max(length_of(node(3)), length_of(node(4)))
         if (all(self%lengths(node(3:4)) /= any_length)) i = minval([(length_of(node(i)), i=3, 4)])
         call whole(self, source, node(3), i, f)
         call whole(self, source, node(4), i, result)
         call put_in_order(f, result)
         call move_alloc(f, source%machine%stores(k)%x)
      case default
         return
      end select
      call keep(source, k, result)

   contains

      integer function length_of(node)
         integer, intent(in) :: node

         length_of = max(1, self%lengths(node))
         if (self%lengths(node) == as_the_rows) length_of = int(source%rows_a_plane())
      end function length_of

      !> A number is as long as its partner needs, so its transform is not kept.
      subroutine lend(node, to)
         integer, intent(in) :: node
         type(spectrum), intent(out) :: to

         if (.not. is_kept(self, source, node)) return
         call move_alloc(source%machine%stores(node)%transformed%parts, to%parts)
      end subroutine lend

      subroutine take_back(node, from)
         integer, intent(in) :: node
         type(spectrum), intent(inout) :: from

         if (.not. is_kept(self, source, node)) return
         call move_alloc(from%parts, source%machine%stores(node)%transformed%parts)
      end subroutine take_back

   end subroutine store

   !> Whether a node's store holds its own values. A lookup's holds its table.
   pure logical function is_kept(self, source, k)
      type(stages), intent(in) :: self
      class(strip_source), intent(in) :: source
      integer, intent(in) :: k
      is_kept = self%lengths(k) /= any_length .and. .not. is_lookup(source%formula%nodes(1, k))
   end function is_kept

   subroutine keep(source, k, values)
      class(strip_source), intent(inout) :: source
      integer, intent(in) :: k
      real(dp), allocatable, intent(inout) :: values(:)

      associate (it => source%machine%stores(k))
         call move_alloc(values, it%values)
         if (allocated(it%transformed%parts)) deallocate (it%transformed%parts)
         it%is_current = .true.
      end associate
   end subroutine keep

   !> The first n values of an operand.
   recursive subroutine whole(self, source, k, n, values)
      type(stages), intent(inout) :: self
      class(strip_source), intent(inout) :: source
      integer, intent(in) :: k, n
      real(dp), allocatable, intent(out) :: values(:)
      real(dp), allocatable :: table(:, :), kept(:)

      associate (it => source%machine%stores(k))
         if (it%is_current .and. is_kept(self, source, k)) then
            if (size(it%values) >= n) values = it%values(:n)
            if (allocated(values)) return
         end if
      end associate
      if (.not. allocated(self%plans(k)%code)) call source%plan([k], self%plans(k))
      allocate (table(n, 1))
      call source%rows_of(self%plans(k), 1_i8, table)
      values = table(:, 1)
      if (.not. is_kept(self, source, k) .or. is_stored(source%formula%nodes(1, k))) return
      kept = values
      call keep(source, k, kept)
   end subroutine whole

   !> A table may fall, or be in no order; but then it must not have two values for one x. One that
   !> is unsound becomes empty.
   subroutine put_in_order(x, f)
      real(dp), allocatable, intent(inout) :: x(:), f(:)
      integer, allocatable :: order(:)
      logical :: is_sound

      associate (n => size(x))
         is_sound = all(is_finite(x))
         if (is_sound .and. all(x(2:) >= x(:n - 1))) return
         if (is_sound) then
            order = order_of(x)
            x = x(order)
            f = f(order)
            is_sound = .not. any(x(2:) == x(:n - 1) .and. f(2:) /= f(:n - 1))
         end if
      end associate
      if (is_sound) return
      x = [real(dp) ::]
      f = [real(dp) ::]
   end subroutine put_in_order

end module srrfit_stages
