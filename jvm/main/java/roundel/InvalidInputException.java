package roundel;

/** The settings, the network, the data or a model file cannot be used as they are. */
public class InvalidInputException extends IllegalArgumentException {
  private static final long serialVersionUID = 1L;

  public InvalidInputException(String message) {
    super(message);
  }
}
