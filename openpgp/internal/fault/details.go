package fault

import "fmt"

// Unsupportedf returns ErrUnsupported, naming the algorithm or feature.
func Unsupportedf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrUnsupported, fmt.Sprintf(format, args...))
}

// Limitf returns ErrLimit, naming the limit.
func Limitf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrLimit, fmt.Sprintf(format, args...))
}
