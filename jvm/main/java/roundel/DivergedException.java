package roundel;

/** Training stopped because the loss or the weights were no longer finite. */
public class DivergedException extends RoundelException {
  private static final long serialVersionUID = 1L;

  public DivergedException(String message) {
    super(message);
  }
}
