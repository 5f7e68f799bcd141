import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;
import java.security.MessageDigest;
import java.util.Arrays;
import java.util.HexFormat;

/** Fetches its arguments at the same time, and prints the SHA-256 of each. */
public class Fetch {
    public static void main(String[] urls) throws Exception {
        var client = HttpClient.newHttpClient();
        var answers = Arrays.stream(urls)
            .map(url -> HttpRequest.newBuilder(URI.create(url)).build())
            .map(request -> client.sendAsync(request, HttpResponse.BodyHandlers.ofByteArray()))
            .toList();
        for (var answer : answers) {
            var digest = MessageDigest.getInstance("SHA-256").digest(answer.get().body());
            System.out.println(HexFormat.of().formatHex(digest));
        }
    }
}
